"""A detector's alarms against the known outbreaks."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from stream_detect.evaluate.intervals import Estimate, mean, proportion
from stream_detect.evaluate.trial import ANY, NEVER, QUIET, Trial, TrialAlarms
from stream_detect.methods.base import Flags, Floats, Ints

_YEAR_DAYS = 364


class Score(Struct, frozen=True):
    """One detector on all outbreaks, or on those of one size or scenario. A figure with nothing behind it is None."""

    detector: str
    size: int | None
    scenario: int | None  # from 1
    outbreaks: int  # that it had a chance to find
    quiet_periods: int  # that it assessed
    false_positive_rate: Estimate | None
    detection: Estimate | None
    delay: Estimate | None  # in periods from the start, of the outbreaks that it found
    true_share: Estimate | None
    detection_at_rate: Estimate | None


class Scoring:
    """A count that spans several periods is an outbreak's if any of them has one of its cases."""

    def __init__(self, trial: Trial, outcome: TrialAlarms) -> None:
        self.outcome, self._trial = outcome, trial
        outbreaks, rows = trial.outbreaks, len(outcome.assessed)
        cells = outbreaks.cells.copy()
        for back in range(1, min(outcome.span, rows)):
            cells[back:] = np.where(cells[back:] == QUIET, outbreaks.cells[:-back], cells[back:])
        self._quiet, self._during = outcome.assessed & (cells == QUIET), outcome.assessed & (cells >= 0)
        self._numbers = cells[self._during]
        self._tried = outcome.assessed[outbreaks.start, outbreaks.column]
        self._tried[self._numbers] = True
        self._found_at = np.full(len(outbreaks.start), NEVER, dtype=np.int64)
        np.minimum.at(self._found_at, self._numbers, outcome.raised[self._during])
        # A cluster is one year of one series, with all its copies.
        self._year = np.arange(rows) * trial.ledger.settings.calendar.period_days // _YEAR_DAYS
        self._cluster = outbreaks.column // trial.copies * (self._year[-1] + 1) + self._year[outbreaks.start]

        self._ranked: tuple[Floats, Floats] | None = None
        if outcome.evidence is not None and self._quiet.any() and np.isfinite(outcome.evidence).any():
            strongest = np.full(len(outbreaks.start), -np.inf)
            np.maximum.at(strongest, self._numbers, outcome.evidence[self._during])
            self._ranked = np.sort(outcome.evidence[self._quiet])[::-1], strongest

    def score(self, rate: float, size: int | None = None, scenario: int | None = None) -> Score:
        """The rates of a size are over the series that have an outbreak of that size."""
        trial, outbreaks = self._trial, self._trial.outbreaks
        chosen, columns = self._tried.copy(), np.ones(len(trial.series), dtype=bool)
        if size is not None:
            chosen &= outbreaks.size == size
            columns &= np.isin(np.arange(len(columns)), outbreaks.column[outbreaks.size == size])
        if scenario is not None:
            columns &= trial.scenario == scenario - 1
            chosen &= columns[outbreaks.column]
        repeats = int(columns.reshape(-1, trial.copies).sum(axis=1).max(initial=1))
        alarm, found = self.outcome.raised != NEVER, self._found_at != NEVER
        quiet, false, alarms = (self._by_cluster(each & columns) for each in (self._quiet, self._quiet & alarm, alarm))
        return Score(
            detector=self.outcome.detector,
            size=size,
            scenario=scenario,
            outbreaks=int(chosen.sum()),
            quiet_periods=int(quiet.sum()),
            false_positive_rate=proportion(false, quiet, repeats),
            detection=self._share(found, chosen),
            delay=mean((self._found_at - outbreaks.start)[chosen & found], self._cluster[chosen & found]),
            true_share=proportion(alarms - false, alarms),
            detection_at_rate=None if (at_rate := self.found_at_rate(rate)) is None else self._share(at_rate, chosen),
        )

    def found_at_rate(self, rate: float) -> Flags | None:
        """Each outbreak, had the threshold been the lowest at which at most this share of all quiet periods alarms.

        None if no threshold gives so low a rate, because more than that share has the detector's highest evidence.
        """
        if self._ranked is None:
            return None
        quiet, strongest = self._ranked
        threshold = quiet[allowed := int(rate * len(quiet))]
        if allowed and -np.inf < threshold == max(quiet[0], strongest.max(initial=-np.inf)):
            return None
        return np.asarray(strongest > threshold)

    def curve(self, rates: Sequence[float]) -> list[tuple[float, float]]:
        """The share of outbreaks found at each false-positive rate."""
        found = ((rate, self.found_at_rate(rate)) for rate in rates if self._tried.any())
        return [(rate, float(each[self._tried].mean())) for rate, each in found if each is not None]

    def _share(self, found: Flags, chosen: Flags) -> Estimate | None:
        cluster = self._cluster[chosen]
        hits, trials = (np.bincount(cluster, weights).astype(np.float64) for weights in (found[chosen], None))
        return proportion(hits, trials)

    def _by_cluster(self, cells: Flags) -> Floats:
        firsts: Ints = np.flatnonzero(np.diff(self._year, prepend=-1))
        by_year = np.add.reduceat(cells, firsts, dtype=np.float64)
        return np.asarray(by_year.reshape(len(firsts), -1, self._trial.copies).sum(axis=2).ravel())


def together(outcomes: Sequence[TrialAlarms]) -> TrialAlarms:
    """The monitor as a whole, which alarms when any of its detectors does."""
    assessed = np.logical_or.reduce([each.assessed for each in outcomes])
    raised = np.minimum.reduce([each.raised for each in outcomes])
    return TrialAlarms(ANY, max(each.span for each in outcomes), assessed, raised, None)
