"""Close every period of a finite set of reports, with no server."""

import datetime as dt
from collections.abc import Iterator

import numpy as np

from stream_detect.model.assessment import Assessments
from stream_detect.model.errors import InputError, nearest, quote, warn
from stream_detect.model.page import ENTRY, Page
from stream_detect.model.setup import Setup
from stream_detect.monitor.close import Monitor
from stream_detect.monitor.ledger import Ledger, ReportColumns, write_ledger
from stream_detect.monitor.strays import ends_alone, last_period, opening_page


class Replay:
    """Iterating closes each period up to the one that holds `through`, by default the last with a report."""

    def __init__(self, reports: Ledger | ReportColumns, setup: Setup, through: dt.date | None = None) -> None:
        calendar = setup.calendar
        ledger = reports if isinstance(reports, Ledger) else write_ledger([reports], calendar)
        self.accounts, self._pages, periods = ledger.accounts, ledger.pages, ledger.periods
        opening = opening_page(list(self._pages), calendar) if calendar.start is None else min(self._pages)
        assert opening is not None
        self.monitor = Monitor(setup, opening)
        self.last = periods[-1] if through is None else calendar.period_holding(through)
        self._earliest = periods[0]
        self.setup = setup

        if self.last < self.monitor.first_assessed:
            raise InputError(
                f"nothing to assess: monitoring would start on {calendar.first_date(self.monitor.first_assessed)}, "
                f"after its end in the {calendar.period} of {through or calendar.first_date(self.last)}"
            )
        if through is None and last_period(periods, calendar) != self.last:
            warn(f"the reports of {calendar.label(self.last)} come over a year after all others. Is their date right?")
        elif through is None and ends_alone(periods, calendar):
            warn(
                f"the reports of {calendar.label(self.last)} come {self.last - periods[-2]} {calendar.period}s after "
                f"all others, and the {calendar.period}s between count as zeros. If their date is mistyped, mend it, "
                f"or end with --to {calendar.label(periods[-2])}."
            )
        conditions = sorted({account.series.condition for account in reports.accounts})
        for options in setup.settings.detector:
            if options.conditions and not set(options.conditions) & set(conditions):
                name = options.conditions[0]
                advice = nearest(name, conditions[:20])
                warn(f"detector {options.label} watches {quote(name)}, which has no report; {advice}")

    def __iter__(self) -> Iterator[Assessments]:
        for _, blocks in self.closes():
            yield from blocks

    def closes(self) -> Iterator[tuple[int, list[Assessments]]]:
        """Each period, with all detectors' assessments of it."""
        for page in self.pages():
            yield page.period, self.monitor.close(page, self.accounts)

    def first_period_only(self) -> "Replay":
        """Assess just one period: the one in which the settings start monitoring, or else the last."""
        if self.setup.calendar.monitor_from is None:
            self.monitor.first_assessed = self.last
        self.last = self.monitor.first_assessed
        return self

    def pages(self) -> Iterator[Page]:
        """The pages to close, in order."""
        for period in self.monitor.periods_through(list(self._pages), 0, self.last):
            yield self._pages.get(period) or Page(period, np.empty(0, dtype=ENTRY))
        calendar, start = self.setup.calendar, self.monitor.tally.start
        if calendar.start is None and self._earliest < start:
            warn(
                f"history starts in {calendar.label(start)}: the reports of {calendar.label(self._earliest)} "
                f"({calendar.first_date(self._earliest)}) stand alone, like a mistyped date, and are in no baseline. "
                "If they are right, set calendar.start."
            )
