"""Score a detector's alarms against the known outbreaks of a trial."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from stream_detect.evaluate.intervals import IntervalEstimate, mean, proportion
from stream_detect.evaluate.trial import ANY, NEVER, QUIET, Trial, TrialAlarms
from stream_detect.methods.base import Flags, Floats, Ints

_YEAR_DAYS = 364


class Score(Struct, frozen=True):
    """One detector's scores on all outbreaks, or on those of one size or scenario. This is `evaluate`'s JSON record.

    A figure that has no data behind it is None. A quiet period is one with no outbreak case.

    Attributes:
        scenario: The number of the simulated scenario, counted from 1.
        outbreaks: The outbreaks that the detector had a chance to find.
        quiet_periods: The quiet periods that it assessed.
        delay: The mean number of periods from the start to the first alarm, among the outbreaks that it found.
        true_share: The share of its alarms that fell in a period with an outbreak case.
        detection_at_rate: The share that it would have found with its threshold moved to the chosen false-positive
            rate.
    """

    detector: str
    size: int | None
    scenario: int | None
    outbreaks: int
    quiet_periods: int
    false_positive_rate: IntervalEstimate | None
    detection: IntervalEstimate | None
    delay: IntervalEstimate | None
    true_share: IntervalEstimate | None
    detection_at_rate: IntervalEstimate | None


class Scorer:
    """Works out one detector's scores.

    A count that spans several periods belongs to an outbreak if any of those periods has one of its cases.
    """

    def __init__(self, trial: Trial, alarms: TrialAlarms) -> None:
        self.alarms, self._trial = alarms, trial
        outbreaks, rows = trial.outbreaks, len(alarms.assessed)
        cells = outbreaks.cells.copy()
        for back in range(1, min(alarms.span, rows)):
            cells[back:] = np.where(cells[back:] == QUIET, outbreaks.cells[:-back], cells[back:])
        self._quiet, self._during = alarms.assessed & (cells == QUIET), alarms.assessed & (cells >= 0)
        self._numbers = cells[self._during]
        self._detectable = alarms.assessed[outbreaks.start, outbreaks.column]
        self._detectable[self._numbers] = True
        self._found_at = np.full(len(outbreaks.start), NEVER, dtype=np.int64)
        np.minimum.at(self._found_at, self._numbers, alarms.raised[self._during])
        # A cluster is one year of one series, with all its copies.
        self._year = np.arange(rows) * trial.ledger.settings.calendar.period_days // _YEAR_DAYS
        self._cluster = outbreaks.column // trial.copies * (self._year[-1] + 1) + self._year[outbreaks.start]

        self._ranked: tuple[Floats, Floats] | None = None
        if alarms.evidence is not None and self._quiet.any() and np.isfinite(alarms.evidence).any():
            strongest = np.full(len(outbreaks.start), -np.inf)
            np.maximum.at(strongest, self._numbers, alarms.evidence[self._during])
            self._ranked = np.sort(alarms.evidence[self._quiet])[::-1], strongest

    def score(self, rate: float | None = None, size: int | None = None, scenario: int | None = None) -> Score:
        """Return the scores.

        Args:
            rate: The false-positive rate for `detection_at_rate`.
            size: Score only the outbreaks of this size, and the false alarms of the series that have one.
            scenario: Score only the series of this scenario, counted from 1.
        """
        trial, outbreaks = self._trial, self._trial.outbreaks
        chosen, columns = self._detectable.copy(), np.ones(len(trial.series), dtype=bool)
        if size is not None:
            chosen &= outbreaks.size == size
            columns &= np.isin(np.arange(len(columns)), outbreaks.column[outbreaks.size == size])
        if scenario is not None:
            columns &= trial.scenario == scenario - 1
            chosen &= columns[outbreaks.column]
        repeats = int(columns.reshape(-1, trial.copies).sum(axis=1).max(initial=1))
        alarm, found = self.alarms.raised != NEVER, self._found_at != NEVER
        quiet, false, raised = (self._by_cluster(each & columns) for each in (self._quiet, self._quiet & alarm, alarm))
        at_rate = self.found_at_rate(rate) if rate else None
        return Score(
            detector=self.alarms.detector,
            size=size,
            scenario=scenario,
            outbreaks=int(chosen.sum()),
            quiet_periods=int(quiet.sum()),
            false_positive_rate=proportion(false, quiet, repeats),
            detection=self._share(found, chosen),
            delay=mean((self._found_at - outbreaks.start)[chosen & found], self._cluster[chosen & found]),
            true_share=proportion(raised - false, raised),
            detection_at_rate=None if at_rate is None else self._share(at_rate, chosen),
        )

    def found_at_rate(self, rate: float) -> Flags | None:
        """Return whether each outbreak is found at the lowest threshold that gives at most this false-positive rate.

        Return None if the assessments cannot be ranked, or if no threshold gives so low a rate because too many quiet
        periods have the detector's highest evidence.
        """
        if self._ranked is None:
            return None
        quiet, strongest = self._ranked
        threshold = quiet[allowed := int(rate * len(quiet))]
        if allowed and -np.inf < threshold == max(quiet[0], strongest.max(initial=-np.inf)):
            return None
        return np.asarray(strongest > threshold)

    def detection_curve(self, rates: Sequence[float]) -> list[tuple[float, float]]:
        """Return each false-positive rate that a threshold can give, with the share of outbreaks found at it."""
        found = ((rate, self.found_at_rate(rate)) for rate in rates if self._detectable.any())
        return [(rate, float(each[self._detectable].mean())) for rate, each in found if each is not None]

    def _share(self, found: Flags, chosen: Flags) -> IntervalEstimate | None:
        cluster = self._cluster[chosen]
        hits, trials = (np.bincount(cluster, weights).astype(np.float64) for weights in (found[chosen], None))
        return proportion(hits, trials)

    def _by_cluster(self, cells: Flags) -> Floats:
        firsts: Ints = np.flatnonzero(np.diff(self._year, prepend=-1))
        by_year = np.add.reduceat(cells, firsts, dtype=np.float64)
        return np.asarray(by_year.reshape(len(firsts), -1, self._trial.copies).sum(axis=2).ravel())


def combine_alarms(detectors: Sequence[TrialAlarms]) -> TrialAlarms:
    """Return the alarms of the monitor as a whole, which alarms when any of its detectors does."""
    assessed = np.logical_or.reduce([each.assessed for each in detectors])
    raised = np.minimum.reduce([each.raised for each in detectors])
    return TrialAlarms(ANY, max(each.span for each in detectors), assessed, raised, None)
