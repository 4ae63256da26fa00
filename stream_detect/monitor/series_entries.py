"""One series' part of the ledger."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_detect.methods.interface import Ints
from stream_detect.model.geography import Region, ancestors
from stream_detect.model.page import ENTRY, Page
from stream_detect.model.series import TOTAL, Account, SeriesKey


class Entries(NamedTuple):
    """One series' ledger entries, in any order. `cases` is signed, and `missing` is as on a page."""

    page: Ints
    period: Ints
    cases: Ints
    missing: Ints | None = None


def entries_of(
    key: SeriesKey, pages: Iterable[Page], accounts: Sequence[Account], regions: Mapping[str, Region]
) -> Entries:
    """The entries of every account that adds to the series, which may be a total or a parent."""

    def adds(part: SeriesKey) -> bool:
        return (
            part.condition == key.condition
            and key.region in (TOTAL, part.region, *ancestors(part.region, regions))
            and all(value in (TOTAL, own) for value, own in zip(key.strata, part.strata, strict=True))
        )

    chosen = np.array([adds(account.series) for account in accounts], dtype=bool)
    parts = {page.period: page.entries[chosen[page.entries["account"]]] for page in pages}
    entries = np.concatenate([np.empty(0, dtype=ENTRY), *parts.values()])
    numbers = np.repeat(np.array(list(parts), dtype=np.int64), [len(part) for part in parts.values()])
    return Entries(numbers, *(entries[name].astype(np.int64) for name in ("period", "count", "missing")))
