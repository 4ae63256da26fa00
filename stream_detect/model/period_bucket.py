"""A period bucket, which is one part of the ledger, and the message that announces that it is sealed."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from stream_detect.model.calendar import FirstDay, PeriodLabel

# An entry adds a signed `count` to one period of one series source, which is given by its number.
# `missing` is +1 for a report whose count is missing, and −1 when a correction takes that back.
# Redis holds these same bytes, so the layout is part of the stored format.
LEDGER_ENTRY = np.dtype([("series_source", "<u4"), ("period", "<i4"), ("count", "<i4"), ("missing", "i1")])
# Where entries are stored or summed, one that adds to a denominator has this added to its `series_source`.
DENOMINATOR_MARK = 2**31


def no_entries() -> NDArray[np.void]:
    return np.empty(0, dtype=LEDGER_ENTRY)


@dataclass(frozen=True)
class PeriodBucket:
    """The entries that were made while one period was the first open one. The *ledger* is all buckets.

    A bucket holds the cases of its own period, and also delayed reports, late reports and corrections for earlier
    periods. Once it is sealed it never changes, so all results follow from the sealed buckets alone.

    Attributes:
        entries: An array of `LEDGER_ENTRY`.
        closed_by_clock: The feed was quiet, so the clock closed the period.
        delays: With `count_on = "report_date"`, the period's new reports whose `date` lies in an earlier period, each
            under that earlier period. They add to no count, and serve only to recognise backlogs.
        denominators: Entries whose `count` adds to the denominator of a series source that is also in `entries`.
    """

    period: int
    entries: NDArray[np.void] = field(default_factory=no_entries)
    closed_by_clock: bool = False
    delays: NDArray[np.void] = field(default_factory=no_entries)
    denominators: NDArray[np.void] = field(default_factory=no_entries)

    @classmethod
    def from_stored(
        cls, period: int, stored: NDArray[np.void], delays: NDArray[np.void], *, closed_by_clock: bool = False
    ) -> "PeriodBucket":
        """Make a bucket from entries among which those of denominators have the `DENOMINATOR_MARK`."""
        if not (marked := stored["series_source"] >= DENOMINATOR_MARK).any():
            return cls(period, stored, closed_by_clock, delays)
        denominators = stored[marked]
        denominators["series_source"] -= DENOMINATOR_MARK
        return cls(period, stored[~marked], closed_by_clock, delays, denominators)

    @property
    def stored_entries(self) -> NDArray[np.void]:
        """The entries of both the counts and the denominators, as `from_stored` takes them."""
        if not len(self.denominators):
            return self.entries
        stored = np.concatenate([self.entries, self.denominators])
        stored["series_source"][len(self.entries) :] += DENOMINATOR_MARK
        return stored


def sum_entries(entries: NDArray[np.void]) -> NDArray[np.void]:
    """Return one entry for each series source and period, which saves memory and changes no count.

    Entries that cancel out leave a zero, because that still makes their series exist. Entries whose sum would overflow
    are left as they are.
    """
    if not len(entries):
        return no_entries()
    periods, numbers = entries["period"].astype(np.int64), entries["series_source"].astype(np.int64)
    first, width = periods.min(), numbers.max() + 1
    pairs, group = _distinct((periods - first) * width + numbers)
    summed, fits = np.empty(len(pairs), dtype=LEDGER_ENTRY), np.ones(len(pairs), dtype=bool)
    summed["period"], summed["series_source"] = first + pairs // width, pairs % width
    for name in ("count", "missing"):
        total = np.bincount(group, entries[name])
        fits &= np.abs(total) <= np.iinfo(LEDGER_ENTRY[name]).max
        summed[name] = np.where(fits, total, 0)
    return summed if fits.all() else np.concatenate([summed[fits], entries[~fits[group]]])


def _distinct(keys: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the distinct keys in order, and the index of each key among them. No key may be negative.

    >>> [[part.tolist() for part in _distinct(np.array([high, 2, high]))] for high in (5, 5000)]
    [[[2, 5], [1, 0, 1]], [[2, 5000], [1, 0, 1]]]
    """
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys) > 0  # For so few possible keys, counting is several times as fast as sorting.
    return np.flatnonzero(occurs), occurs.cumsum().take(keys) - 1


def group_by_period(items: NDArray[Any], periods: NDArray[Any]) -> dict[int, NDArray[Any]]:
    """Split the items by the period of each. The periods come in order, and the items of each keep their order.

    >>> group_by_period(np.array([10, 20, 30]), np.array([7, 5, 7]))
    {5: array([20]), 7: array([10, 30])}
    """
    if not len(periods):
        return {}
    first = int(periods.min())
    if len(sizes := np.bincount(offsets := periods - first)) == 1:
        return {first: items}
    # NumPy sorts integers of up to 16 bits by radix, which is several times faster.
    order = np.argsort(offsets.astype(np.min_scalar_type(len(sizes))), kind="stable")
    ordered, ends = items.take(order), sizes.cumsum()
    return {first + at: ordered[ends[at] - sizes[at] : ends[at]] for at in np.flatnonzero(sizes).tolist()}


class PeriodClosed(Struct):
    """Every period up to and including this one is sealed, so the shard's series can be assessed."""

    period: PeriodLabel
    date: FirstDay
    shard: Annotated[int, Meta(ge=0, description="The shard is the group of conditions to assess.")]
