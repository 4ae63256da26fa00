"""History that was loaded after its periods had closed, read as if it had come in time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.page import Page
from stream_detect.model.series import Account


class Backfill:
    """Such history lies on one later page. Left there, it would follow years of zeros, which make false alarms."""

    def __init__(self, conditions: Mapping[int, Collection[str]]) -> None:
        self.conditions = conditions  # by page
        self.moved: dict[int, list[NDArray[np.void]]] = {}  # by period

    def take_from(self, page: Page, accounts: Sequence[Account]) -> None:
        """Call it with each page of `conditions`, before any page is `arranged`."""
        entries = page.entries[self._is_history(page, accounts)]
        entries = entries[np.argsort(entries["period"], kind="stable")]
        periods, begins = np.unique(entries["period"], return_index=True)
        for period, part in zip(periods.tolist(), np.split(entries, begins[1:]), strict=False):
            self.moved.setdefault(period, []).append(part)

    def arranged(self, page: Page, accounts: Sequence[Account]) -> Page:
        """The page without the history of earlier periods, and with its own."""
        own = page.entries[~self._is_history(page, accounts)] if page.period in self.conditions else page.entries
        return replace(page, entries=np.concatenate([own, *self.moved.pop(page.period, [])]))

    def _is_history(self, page: Page, accounts: Sequence[Account]) -> NDArray[np.bool_]:
        conditions = set(self.conditions[page.period])
        loaded = np.array([account.series.condition in conditions for account in accounts])
        return np.asarray(loaded[page.entries["account"]] & (page.entries["period"] < page.period))
