"""Count a finite set of reports into period buckets, with no server.

`write_buckets` is where `detect` counts a report. A worker counts it in `store/lua/count.lua`, by the same rules.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import DENOMINATOR_MARK, LEDGER_ENTRY, PeriodBucket, group_by_period, sum_entries
from stream_detect.model.series import SeriesSource

_DELAYED_SHARE = 0.1  # The user is warned if more than this share of the data misses its deadline.
_WORTH_SUMMING = 2_000  # A bucket's entries are summed once it has more than this many.


@dataclass(frozen=True)
class ReportColumns:
    """Reports as arrays, with one element for each. The revisions of one report are in rising order.

    Attributes:
        series_source: Each report's index in `series_sources`.
        identity: A number that is the same for reports with the same id.
        day: The day of each report's `date`.
        report_day: The day of each report's `report_date`.
        count: The number of cases, or NaN if it is missing.
        denominator: Each report's denominator, or 0 if it has none. It is None if no report has one.
    """

    series_sources: Sequence[SeriesSource]
    series_source: Ints
    identity: Ints
    revision: Ints
    day: Ints
    report_day: Ints
    count: Floats
    denominator: Ints | None = None

    def periods(self, calendar: Calendar) -> Ints:
        """Return the period in which each report counts."""
        return calendar.counted_period(self.day, self.report_day)

    def buckets(self, calendar: Calendar) -> Ints:
        """Return the first bucket that can take each report: its own period's, unless that closed before it came."""
        return np.maximum(self.periods(calendar), calendar.first_open(self.report_day))


@dataclass(frozen=True)
class Ledger:
    """All period buckets of a set of reports.

    Attributes:
        buckets: The buckets that have entries, by period and in order.
        periods: The periods in which some report counts, in order.
    """

    series_sources: Sequence[SeriesSource]
    buckets: dict[int, PeriodBucket]
    periods: list[int]


def write_ledger(parts: Iterable[ReportColumns], calendar: Calendar) -> Ledger:
    """Count reports that come in parts. Memory grows with the series and periods, and not with the reports.

    All parts must share one list of series sources, and no id may be in two parts.
    """
    entries: dict[int, _EntryBuffer] = defaultdict(_EntryBuffer)
    delays: dict[int, _EntryBuffer] = defaultdict(_EntryBuffer)
    series_sources: Sequence[SeriesSource] = ()
    for reports in parts:
        series_sources = reports.series_sources
        for number, bucket in write_buckets(reports, calendar).items():
            entries[number].add(bucket.stored_entries)
            delays[number].add(bucket.delays)
    buckets = {
        number: PeriodBucket.from_stored(number, entries.pop(number).entries(), delays[number].entries())
        for number in sorted(entries)
    }
    periods = {period for bucket in buckets.values() for period in np.unique(bucket.entries["period"]).tolist()}
    return Ledger(series_sources, buckets, sorted(periods))


class _EntryBuffer:
    """Collects the entries of one bucket, and sums them each time that their number has doubled."""

    def __init__(self) -> None:
        self._bytes, self._limit = bytearray(), _WORTH_SUMMING

    def add(self, entries: NDArray[np.void]) -> None:
        self._bytes += entries.tobytes()
        if len(self._bytes) > self._limit * LEDGER_ENTRY.itemsize:
            summed = sum_entries(self.entries())
            self._bytes, self._limit = bytearray(summed.tobytes()), 2 * len(summed) + _WORTH_SUMMING

    def entries(self) -> NDArray[np.void]:
        return np.frombuffer(self._bytes.copy(), dtype=LEDGER_ENTRY)


def running_maximum(values: Ints, identity: Ints) -> Ints:
    """Return the highest value so far within each id. `identity` is sorted, and the values are days or periods."""
    lift = identity << 24  # This puts each id's values above those of all ids before it.
    return np.asarray(np.maximum.accumulate(values + lift) - lift)


def write_buckets(reports: ReportColumns, calendar: Calendar) -> dict[int, PeriodBucket]:
    """Turn reports into ledger entries, and return the buckets that have entries, in order.

    A repeated report is counted once. A correction adds its new count, and takes out the count that it replaces.
    """
    order = np.argsort(reports.identity, kind="stable")
    repeated = (np.diff(reports.identity[order], prepend=-1) == 0) & (np.diff(reports.revision[order], prepend=-1) == 0)
    order = order[~repeated]
    identity = reports.identity[order]

    entries = np.empty(len(order), dtype=LEDGER_ENTRY)
    entries["series_source"] = reports.series_source[order]
    entries["period"] = reports.periods(calendar)[order]
    entries["count"] = np.nan_to_num(reports.count[order])
    entries["missing"] = np.isnan(reports.count[order])
    # A correction is never in an earlier bucket than the report that it replaces.
    bucket = running_maximum(reports.buckets(calendar)[order], identity)

    dated = calendar.period_of(reports.day[order])
    delayed = (np.diff(identity, prepend=-1) != 0) & (dated < entries["period"]) & (entries["count"] > 0)
    delays = entries[delayed]
    delays["period"] = dated[delayed]
    delays_on = group_by_period(delays, bucket[delayed])

    corrections = np.flatnonzero(np.diff(identity, prepend=-1) == 0)
    if reports.denominator is not None:
        # Denominators follow the same rules, as a second copy of all entries. Those that are 0 are dropped below.
        copies = entries.copy()
        copies["series_source"] += DENOMINATOR_MARK
        copies["count"], copies["missing"] = reports.denominator[order], 0
        corrections = np.concatenate([corrections, corrections + len(entries)])
        entries, bucket = np.concatenate([entries, copies]), np.tile(bucket, 2)
    replaced = entries[corrections - 1]
    replaced["count"] *= -1
    replaced["missing"] *= -1
    entries, bucket = np.concatenate([entries, replaced]), np.concatenate([bucket, bucket[corrections]])
    if reports.denominator is not None:
        kept = (entries["series_source"] < DENOMINATOR_MARK) | (entries["count"] != 0)
        entries, bucket = entries[kept], bucket[kept]

    parts = group_by_period(entries, bucket).items()
    return {number: PeriodBucket.from_stored(number, part, delays_on.get(number, delays[:0])) for number, part in parts}


def delay_advice(delayed: float, total: float, unit: str) -> str | None:
    """Return a warning if much of the data missed its period's deadline. `unit` names what was counted."""
    if delayed <= _DELAYED_SHARE * total:
        return None
    return (
        f"{delayed / total:.0%} of {unit} came after their period's deadline. They raise an alarm only once they take "
        "a closed period over its threshold. To find outbreaks sooner, set `reassess`, raise calendar.wait_days, or "
        'set calendar.count_on = "report_date".'
    )
