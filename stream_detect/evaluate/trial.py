"""A ledger whose outbreaks are known, and what the detectors make of it.

A trial's arrays have one row for each monitored period, and one column for each scored series.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.engine import Monitor
from stream_detect.monitor.method_failure import METHOD_FAILED

QUIET, UNSCORED = -1, -2  # in place of an outbreak's number: no outbreak case, or only those of an earlier outbreak
NEVER = np.iinfo(np.int32).max
ANY = "(any)"  # which is no valid name of a detector


@dataclass(frozen=True)
class ReplayableLedger:
    settings: ResolvedSettings
    series_sources: Sequence[SeriesSource]
    buckets: Callable[[], Iterator[PeriodBucket]]  # in order, with every monitored one
    opening: int  # the first period of history
    monitored: range

    def closes(self) -> Iterator[tuple[int, list[Assessments]]]:
        monitor = Monitor(self.settings, self.opening)
        monitor.first_assessed = self.monitored.start
        for bucket in self.buckets():
            yield bucket.period, monitor.close(bucket, self.series_sources)


@dataclass(frozen=True)
class Outbreaks:
    cells: Ints  # by row and column: the number of the outbreak that has a case there, or QUIET or UNSCORED
    start: Ints  # of each outbreak: its first row
    column: Ints
    size: Ints


@dataclass(frozen=True)
class Trial:
    ledger: ReplayableLedger
    series: Sequence[SeriesKey]
    outbreaks: Outbreaks
    copies: int = 1  # so many columns in a row have the same counts, but for their outbreaks
    scenario: Ints | None = None  # of each column, in the simulation


@dataclass(frozen=True)
class TrialAlarms:
    """What one detector said."""

    detector: str
    span: int  # the periods in each count that it judged
    assessed: Flags
    raised: NDArray[np.int32]  # the row at whose close this one alarmed, or NEVER
    evidence: Floats | None  # higher is nearer to an alarm; None if the assessments cannot be ranked
    reasons: Counter[str] = field(default_factory=Counter)  # why the last period was not assessed
    failures: list[str] = field(default_factory=list)  # The reason, for each period in which the method failed.


def run_trial(trial: Trial, progress: Callable[[], object] = lambda: None) -> list[TrialAlarms]:
    """One outcome for each detector's name. `progress` is called after each monitored period."""
    ledger, shape = trial.ledger, trial.outbreaks.cells.shape
    number = {key: column for column, key in enumerate(trial.series)}
    places: dict[int, tuple[Sequence[SeriesKey], Ints]] = {}  # a list stays the same object until it gains a series

    def columns_of(block: Assessments) -> Ints:
        return np.array([number.get(key, -1) for key in block.series], dtype=np.int64)

    outcomes = {}
    for detector in Monitor(ledger.settings, ledger.opening).detectors:
        name, never = detector.options.label, np.full(shape, NEVER, dtype=np.int32)
        evidence = None if detector.reassessments else np.full(shape, -np.inf)
        outcomes[name] = TrialAlarms(name, detector.span, np.zeros(shape, dtype=bool), never, evidence)
    for period, blocks in ledger.closes():
        row = period - ledger.monitored.start
        places = {id(each.series): places.get(id(each.series)) or (each.series, columns_of(each)) for each in blocks}
        for block in blocks:
            outcome, columns = outcomes[block.method], places[id(block.series)][1]
            ran = (columns >= 0) & (block.status != NOT_ASSESSED)
            outcome.assessed[row, columns[ran]] = True
            outcome.raised[row, columns[ran & (block.status == ALARM)]] = row
            if outcome.evidence is not None:
                outcome.evidence[row, columns[ran]] = _evidence(block)[ran]
            for earlier in block.earlier:
                if (before := earlier.period - ledger.monitored.start) >= 0:
                    late = columns_of(earlier)
                    outcome.assessed[before, late[late >= 0]] = True
                    outcome.raised[before, late[late >= 0]] = row
            if str(block.reason[0]).startswith(METHOD_FAILED):
                outcome.failures.append(block.reason[0])
            if period == ledger.monitored[-1]:
                outcome.reasons.update(block.reason[(columns >= 0) & ~ran])
        if row >= 0:
            progress()
    return list(outcomes.values())


def bucket_of(period: int, series_source: Ints, dated: Ints | int, count: Ints) -> PeriodBucket:
    entries = np.zeros(len(series_source), dtype=LEDGER_ENTRY)
    entries["series_source"], entries["period"], entries["count"] = series_source, dated, count
    return PeriodBucket(period, entries)


def _evidence(block: Assessments) -> Floats:
    """The p-value where there is one, or else the score. A score of 0 or less, as under `min_cases`, never alarms."""
    score, p_value = block.figures["score"], block.figures["p_value"]
    evidence = np.where(np.isnan(p_value), score, -p_value)
    return np.where((score <= 0) | np.isnan(evidence), -np.inf, evidence)
