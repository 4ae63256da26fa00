"""The ledger's entries by condition, for what the assessments do not say: where cases came from, and how late."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.page import ENTRY, Page
from stream_detect.model.series import Account, SeriesKey
from stream_detect.monitor.catalogue import Catalogue

_LINE = np.dtype([*ENTRY.descr, ("page", "<i4")])

Lines = NDArray[np.void]  # entries, each with its `page`


class Journal:
    """It holds the entries of the conditions that the catalogue owns."""

    def __init__(self, catalogue: Catalogue, accounts: Sequence[Account]) -> None:
        self.size = 0
        self._catalogue = catalogue
        self._accounts = accounts
        self._pages: list[Lines] = []
        self._by_condition: dict[str, Lines] = {}

    def add(self, page: Page) -> None:
        """A page that the catalogue's monitor has closed."""
        own = page.entries[self._catalogue.rows(page.entries["account"].astype(np.int64), self._accounts)[:, 0] >= 0]
        lines = np.empty(len(own), _LINE)
        lines[list(ENTRY.names or ())], lines["page"] = own, page.period
        self._pages.append(lines)
        self.size += len(lines)

    def lines(self, key: SeriesKey, row: int) -> Lines:
        """Those that add to the series, which has this row of the catalogue."""
        self._sort()
        lines = self._by_condition.get(key.condition, np.empty(0, _LINE))
        numbers = np.flatnonzero(np.bincount(lines["account"]))
        adds = np.zeros(len(self._accounts), dtype=bool)
        adds[numbers] = (self._catalogue.rows(numbers, self._accounts) == row).any(axis=1)
        return np.compress(adds[lines["account"]], lines)

    def _sort(self) -> None:
        if not self._pages:
            return
        lines, self._pages = np.concatenate(self._pages), []
        names: dict[str, int] = {}
        numbered = [names.setdefault(account.series.condition, len(names)) for account in self._accounts]
        condition = np.array(numbered, dtype=np.int32)[lines["account"]]
        parts = np.split(lines[np.argsort(condition, kind="stable")], np.bincount(condition).cumsum()[:-1])
        for name, part in zip(names, parts, strict=False):
            earlier = self._by_condition.get(name)
            self._by_condition[name] = part if earlier is None else np.concatenate([earlier, part])
