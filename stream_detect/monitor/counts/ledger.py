"""The ledger of a finite set of reports, worked out with no server. `store/lua/count.lua` follows the same rules."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesSource

_DELAYED_SHARE = 0.1
_WORTH_SUMMING = 2_000  # entries on a page


@dataclass(frozen=True)
class ReportColumns:
    """Reports, with the revisions of each in order."""

    series_sources: Sequence[SeriesSource]
    series_source: Ints
    identity: Ints  # the same number for the same id
    revision: Ints
    day: Ints
    report_day: Ints
    count: Floats  # NaN where missing

    def periods(self, calendar: Calendar) -> Ints:
        return calendar.counted_period(self.day, self.report_day)

    def buckets(self, calendar: Calendar) -> Ints:
        """The first page that could take each report."""
        return np.maximum(self.periods(calendar), calendar.first_open(self.report_day))


@dataclass(frozen=True)
class Ledger:
    series_sources: Sequence[SeriesSource]
    buckets: dict[int, PeriodBucket]  # those that have entries, in order
    periods: list[int]  # in which some report counts, in order


def write_ledger(parts: Iterable[ReportColumns], calendar: Calendar) -> Ledger:
    """The parts share their accounts, and no id is in two. Memory grows with series and periods, not with reports."""
    entries: dict[int, _Heap] = defaultdict(_Heap)
    delays: dict[int, _Heap] = defaultdict(_Heap)
    series_sources: Sequence[SeriesSource] = ()
    for reports in parts:
        series_sources = reports.series_sources
        for number, bucket in write_buckets(reports, calendar).items():
            entries[number].add(bucket.entries)
            delays[number].add(bucket.delays)
    buckets = {
        number: PeriodBucket(number, entries.pop(number).whole(), delays=delays[number].whole())
        for number in sorted(entries)
    }
    periods = {period for bucket in buckets.values() for period in np.unique(bucket.entries["period"]).tolist()}
    return Ledger(series_sources, buckets, sorted(periods))


@dataclass
class _Heap:
    """A page's entries so far. They are summed each time that their number has doubled."""

    _parts: list[bytes] = field(default_factory=list)
    _held: int = 0
    _room: int = _WORTH_SUMMING

    def add(self, entries: NDArray[np.void]) -> None:
        self._parts.append(entries.tobytes())
        self._held += len(entries)
        if self._held > self._room:
            summed = sum_entries(self.whole())
            self._parts, self._held, self._room = [summed.tobytes()], len(summed), 2 * len(summed) + _WORTH_SUMMING

    def whole(self) -> NDArray[np.void]:
        return np.frombuffer(bytearray().join(self._parts), dtype=LEDGER_ENTRY)


def sum_entries(entries: NDArray[np.void]) -> NDArray[np.void]:
    """One entry for each account and period, even where they cancel out. A sum that would overflow is left undone."""
    pairs, group = np.unique(entries["period"].astype(np.int64) << 32 | entries["series_source"], return_inverse=True)
    summed, fits = np.empty(len(pairs), dtype=LEDGER_ENTRY), np.ones(len(pairs), dtype=bool)
    summed["period"], summed["series_source"] = pairs >> 32, pairs & 0xFFFFFFFF
    for name in ("count", "missing"):
        total = np.bincount(group, entries[name])
        fits &= np.abs(total) <= np.iinfo(LEDGER_ENTRY[name]).max
        summed[name] = np.where(fits, total, 0)
    return summed if fits.all() else np.concatenate([summed[fits], entries[~fits[group]]])


def running_maximum(values: Ints, identity: Ints) -> Ints:
    """Within each id. `identity` is in order, and the values are days or periods."""
    lift = identity << 24
    return np.asarray(np.maximum.accumulate(values + lift) - lift)


def write_buckets(reports: ReportColumns, calendar: Calendar) -> dict[int, PeriodBucket]:
    """The pages that have entries, in order."""
    order = np.argsort(reports.identity, kind="stable")
    repeated = (np.diff(reports.identity[order], prepend=-1) == 0) & (np.diff(reports.revision[order], prepend=-1) == 0)
    order = order[~repeated]
    identity = reports.identity[order]

    entries = np.empty(len(order), dtype=LEDGER_ENTRY)
    entries["series_source"] = reports.series_source[order]
    entries["period"] = reports.periods(calendar)[order]
    entries["count"] = np.nan_to_num(reports.count[order])
    entries["missing"] = np.isnan(reports.count[order])
    # A correction is never on an earlier page than the report it replaces.
    bucket = running_maximum(reports.buckets(calendar)[order], identity)

    dated = calendar.period_of(reports.day[order])
    delayed = (np.diff(identity, prepend=-1) != 0) & (dated < entries["period"]) & (entries["count"] > 0)
    delays = entries[delayed]
    delays["period"] = dated[delayed]
    delays_on = _by_bucket(delays, bucket[delayed])

    corrections = np.flatnonzero(np.diff(identity, prepend=-1) == 0)
    replaced = entries[corrections - 1]
    replaced["count"] *= -1
    replaced["missing"] *= -1
    entries, bucket = np.concatenate([entries, replaced]), np.concatenate([bucket, bucket[corrections]])

    parts = _by_bucket(entries, bucket).items()
    return {number: PeriodBucket(number, part, delays=delays_on.get(number, delays[:0])) for number, part in parts}


def _by_bucket(entries: NDArray[np.void], bucket: Ints) -> dict[int, NDArray[np.void]]:
    if not len(bucket):
        return {}
    first = int(bucket.min())
    sizes = np.bincount(after := bucket - first)
    order = np.argsort(after.astype(np.min_scalar_type(len(sizes))), kind="stable")  # a radix sort, up to 16 bits
    ordered, ends = entries.take(order), sizes.cumsum()
    return {first + at: ordered[ends[at] - sizes[at] : ends[at]] for at in np.flatnonzero(sizes).tolist()}


def delay_advice(delayed: float, total: float, unit: str) -> str | None:
    """What to tell the user when much of the data misses its period's deadline."""
    if delayed <= _DELAYED_SHARE * total:
        return None
    return (
        f"{delayed / total:.0%} of {unit} came after their period's deadline. A detector assesses them only if it has "
        "the option `reassess`. Without it they just reach later baselines, unless you raise calendar.wait_days, or "
        'set calendar.count_on = "report_date".'
    )
