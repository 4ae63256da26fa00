"""The engine that every route feeds: sealed pages in, assessments out."""

from collections.abc import Callable, Collection, Sequence

from stream_detect.model.assessment import Assessments
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.page import Page
from stream_detect.model.series import Account
from stream_detect.model.setup import Setup
from stream_detect.monitor.backlogs import Backlogs
from stream_detect.monitor.detector import Detector
from stream_detect.monitor.tally import Tally
from stream_detect.monitor.volumes import Volumes


class Monitor:
    """Watches the conditions that it `owns`. Its results depend on the sealed pages and the settings alone."""

    def __init__(self, setup: Setup, opening: int, owns: Callable[[str], bool] = lambda _: True) -> None:
        calendar = setup.calendar
        self.tally = Tally(setup, opening, owns)
        self.detectors = [Detector(options, setup, self.tally) for options in setup.settings.detector]
        self.volumes = Volumes(calendar)
        self.backlogs = Backlogs(calendar, self.tally.catalogue, self.volumes)
        self.feed_events: list[FeedEvent] = []  # of the last close, about the sources of all conditions
        self.first_assessed = max(self.tally.start, opening)
        if calendar.monitor_from is not None:
            self.first_assessed = max(self.first_assessed, calendar.period_holding(calendar.monitor_from))

    def close(self, page: Page, accounts: Sequence[Account], skip: Collection[Detector] = ()) -> list[Assessments]:
        """Assess the page's period, then add the page to the history.

        Pages come in order. From `first_assessed` on, empty ones must come too. A period's count is its own entries
        on its own page, and its baseline is the pages before, so entries for earlier periods wait one close.
        `skip` names the detectors whose saved state already holds this page.
        """
        postings = self.tally.read(page, accounts)
        arrivals = self.backlogs.read(page, accounts)
        detectors = [detector for detector in self.detectors if detector not in skip]
        results = []
        if page.period >= self.first_assessed and detectors:
            current = self.tally.current(postings)
            results = [result for detector in detectors if (result := detector.assess(page.period, current))]
            results = [self.backlogs.explain(block, arrivals) for block in results]
        self.tally.add(postings)
        self.backlogs.add(page.period, arrivals)
        events = self.volumes.add(page, accounts)
        self.feed_events = events if page.period >= self.first_assessed else []
        return results

    def periods_through(self, pages_with_entries: Sequence[int], after: int, last: int) -> list[int]:
        """The pages that `close` must be given, from the one after `after` to `last`."""
        early = [page for page in pages_with_entries if after < page < self.first_assessed and page <= last]
        return [*early, *range(max(after + 1, self.first_assessed), last + 1)]
