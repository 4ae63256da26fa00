"""Run the detectors on a trial, which is a ledger whose outbreaks are known, and collect their alarms.

A trial's arrays have one row for each monitored period, and one column for each scored series.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detect.evaluate.series_columns import SeriesColumns
from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.detectors.method_failure import is_failure
from stream_detect.monitor.engine import Engine

# These take the place of an outbreak's number where a count has no outbreak case, or only those of an earlier outbreak.
QUIET, UNSCORED = -1, -2
NEVER = np.iinfo(np.int32).max
ANY = "(any)"  # This names all detectors together. No detector can have this name.


@dataclass(frozen=True)
class ReplayableLedger:
    """A ledger that can be run through the engine any number of times.

    Attributes:
        buckets: Yields the buckets in order, including one for every monitored period.
        opening: The first period of history.
    """

    settings: ResolvedSettings
    series_sources: Sequence[SeriesSource]
    buckets: Callable[[], Iterator[PeriodBucket]]
    opening: int
    monitored: range

    def closes(self) -> Iterator[tuple[int, list[Assessments]]]:
        """Close each period in a new monitor, and yield it with all detectors' assessments."""
        engine = Engine(self.settings, self.opening)
        engine.first_assessed = self.monitored.start
        for bucket in self.buckets():
            yield bucket.period, engine.close(bucket, self.series_sources)


@dataclass(frozen=True)
class Outbreaks:
    """The known outbreaks. All arrays but `cells` have one element for each outbreak.

    Attributes:
        cells: For each row and column, the number of the outbreak that has a case there, or QUIET or UNSCORED.
        start: The row in which it starts.
        column: The column of its series.
        size: Its size, in standard deviations.
    """

    cells: Ints
    start: Ints
    column: Ints
    size: Ints


@dataclass(frozen=True)
class Trial:
    """A ledger, the series in it that are scored, and their outbreaks.

    Attributes:
        copies: This many adjacent columns have the same counts, apart from their outbreaks.
        scenario: In the simulation, the index of each column's scenario.
    """

    ledger: ReplayableLedger
    series: Sequence[SeriesKey]
    outbreaks: Outbreaks
    copies: int = 1
    scenario: Ints | None = None


@dataclass(frozen=True)
class TrialAlarms:
    """One detector's results on a trial.

    Attributes:
        span: The number of periods in each count that it assessed.
        raised: The row at whose close each count was put in alarm, or NEVER. Reassessment makes it a later row.
        evidence: A higher value is nearer to an alarm. It is None if the assessments cannot be ranked.
        reasons: Why series were not assessed in the last period.
        failures: The reason, for each period in which the method failed.
    """

    detector: str
    span: int
    assessed: Flags
    raised: NDArray[np.int32]
    evidence: Floats | None
    reasons: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)


def run_trial(trial: Trial, progress: Callable[[], object] = lambda: None) -> list[TrialAlarms]:
    """Return the results of each detector, by its name. `progress` is called after each monitored period."""
    ledger, shape = trial.ledger, trial.outbreaks.cells.shape
    number = {key: column for column, key in enumerate(trial.series)}
    series_columns, results = SeriesColumns(lambda key: number.get(key, -1)), {}
    for detector in Engine(ledger.settings, ledger.opening).all_detectors:
        name, never = detector.options.label, np.full(shape, NEVER, dtype=np.int32)
        evidence = None if detector.reassessments else np.full(shape, -np.inf)
        results[name] = TrialAlarms(name, detector.span, np.zeros(shape, dtype=bool), never, evidence)
    for period, blocks in ledger.closes():
        row = period - ledger.monitored.start
        for block, columns in series_columns.of_period(blocks):
            result, ran = results[block.method], (columns >= 0) & (block.status != NOT_ASSESSED)
            result.assessed[row, columns[ran]] = True
            result.raised[row, columns[ran & (block.status == ALARM)]] = row
            if result.evidence is not None:
                result.evidence[row, columns[ran]] = _evidence(block)[ran]
            for earlier in block.earlier:
                if (before := earlier.period - ledger.monitored.start) >= 0:
                    late = series_columns.of(earlier)
                    result.assessed[before, late[late >= 0]] = True
                    result.raised[before, late[late >= 0]] = row
            if is_failure(block.reason[0]):
                result.failures.append(block.reason[0])
            if period == ledger.monitored[-1]:
                result.reasons.update(block.reason[(columns >= 0) & ~ran])
        if row >= 0:
            progress()
    return list(results.values())


def bucket_of(period: int, series_source: Ints, dated: Ints | int, count: Ints) -> PeriodBucket:
    """Return the bucket of `period`, with one entry for each series source. `dated` is the period of the cases."""
    entries = np.zeros(len(series_source), dtype=LEDGER_ENTRY)
    entries["series_source"], entries["period"], entries["count"] = series_source, dated, count
    return PeriodBucket(period, entries)


def _evidence(block: Assessments) -> Floats:
    """Rank by the p-value, or else by the score. A score of 0 or less, as under `min_cases`, can never alarm."""
    score, p_value = block.figures["score"], block.figures["p_value"]
    evidence = np.where(np.isnan(p_value), score, -p_value)
    return np.where((score <= 0) | np.isnan(evidence), -np.inf, evidence)
