"""The ledger of a finite set of reports, worked out all at once. `store/lua/count.lua` follows the same rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.interface import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.page import ENTRY, Page
from stream_detect.model.series import Account

_DELAYED_SHARE = 0.1


@dataclass(frozen=True)
class ReportColumns:
    """Reports in the order of publication, which keeps the revisions of each in order."""

    accounts: Sequence[Account]
    account: Ints
    identity: Ints  # the same number for the same id
    revision: Ints
    day: Ints
    report_day: Ints
    count: Floats  # NaN where missing

    def periods(self, calendar: Calendar) -> Ints:
        return calendar.counted_period(self.day, self.report_day)

    def pages(self, calendar: Calendar) -> Ints:
        """The first page that could take each report."""
        return np.maximum(self.periods(calendar), calendar.first_open(self.report_day))


def write_pages(reports: ReportColumns, calendar: Calendar) -> dict[int, Page]:
    """The pages that have entries, in order."""
    order = np.argsort(reports.identity, kind="stable")
    repeated = (np.diff(reports.identity[order], prepend=-1) == 0) & (np.diff(reports.revision[order], prepend=-1) == 0)
    order = order[~repeated]
    identity = reports.identity[order]

    entries = np.empty(len(order), dtype=ENTRY)
    entries["account"] = reports.account[order]
    entries["period"] = reports.periods(calendar)[order]
    entries["count"] = np.nan_to_num(reports.count[order])
    entries["missing"] = np.isnan(reports.count[order])
    # A correction is never on an earlier page than the report it replaces: a running maximum within each id.
    lift = identity << 24
    page = np.maximum.accumulate(reports.pages(calendar)[order] + lift) - lift

    dated = calendar.period_of(reports.day[order])
    delayed = (np.diff(identity, prepend=-1) != 0) & (dated < entries["period"]) & (entries["count"] > 0)
    delays = entries[delayed]
    delays["period"] = dated[delayed]
    delays_on = _by_page(delays, page[delayed])

    corrections = np.flatnonzero(np.diff(identity, prepend=-1) == 0)
    replaced = entries[corrections - 1]
    replaced["count"] *= -1
    replaced["missing"] *= -1
    entries, page = np.concatenate([entries, replaced]), np.concatenate([page, page[corrections]])

    parts = _by_page(entries, page).items()
    return {number: Page(number, part, delays=delays_on.get(number, delays[:0])) for number, part in parts}


def _by_page(entries: NDArray[np.void], page: Ints) -> dict[int, NDArray[np.void]]:
    order = np.argsort(page, kind="stable")
    numbers, begins = np.unique(page[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(entries[order], begins[1:]), strict=False))


def delay_advice(delayed: float, total: float, unit: str) -> str | None:
    """What to tell the user when much of the data misses its period's deadline."""
    if delayed <= _DELAYED_SHARE * total:
        return None
    return (
        f"{delayed / total:.0%} of {unit} came after their period's deadline. They reach later baselines, but not "
        'the count that is assessed. Raise calendar.wait_days, or set calendar.count_on = "report_date".'
    )
