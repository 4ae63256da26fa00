"""One page of the ledger, and the message that announces its sealing."""

import datetime as dt
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

# `missing` is +1 for a report whose count is missing, and −1 when a correction takes that back.
# Redis holds these same bytes, so the layout is part of the stored format.
LEDGER_ENTRY = np.dtype([("series_source", "<u4"), ("period", "<i4"), ("count", "<i4"), ("missing", "i1")])


@dataclass(frozen=True)
class PeriodBucket:
    period: int
    entries: NDArray[np.void]
    closed_by_clock: bool = False
    # With `count_on = "report_date"`: the period's new reports whose `date` is earlier, under the period of that date.
    delays: NDArray[np.void] = field(default_factory=lambda: np.empty(0, dtype=LEDGER_ENTRY))


def summed_entries(entries: NDArray[np.void]) -> NDArray[np.void]:
    """One entry for each account and period, even where they cancel out: it still makes its series exist."""
    pair = entries["period"].astype(np.int64) << 32 | entries["series_source"]
    _, example, group = np.unique(pair, return_index=True, return_inverse=True)
    summed, fits = entries[example], np.ones(len(example), dtype=bool)
    for name in ("count", "missing"):
        total = np.bincount(group, entries[name])
        fits &= np.abs(total) <= np.iinfo(LEDGER_ENTRY[name]).max
        summed[name] = np.where(fits, total, 0)
    return np.concatenate([summed[fits], entries[~fits[group]]])


class PeriodClosed(Struct):
    """Every period up to and including this one is sealed, and the shard's series are due."""

    period: Annotated[str, Meta(description="`2011-W45`, or the day.")]
    date: Annotated[dt.date, Meta(description="The period's first day.")]
    shard: Annotated[int, Meta(ge=0, description="The group of conditions to assess.")]
