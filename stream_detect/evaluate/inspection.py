"""Replay the reports, and keep what each detector knew about one series in the last period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Floats, History, Ints
from stream_detect.methods.cusum.method import Cusum
from stream_detect.methods.season.baseline import FITTED_AT, NO_ALARMS
from stream_detect.methods.spatial.spatial_cusum import SpatialCusum
from stream_detect.model.assessment import STATUSES, Assessments
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.detectors.detector import Detector
from stream_detect.monitor.replay import Replay

_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Inspection:
    """One detector's assessment of one series in the last period, with the history that it was made from.

    Attributes:
        column: The index of the series in `history.series`.
        training: The periods, counts and population to which a CUSUM's stored baseline was fitted.
    """

    detector: Detector
    history: History
    column: int
    figures: dict[str, float]
    status: str
    reason: str | None
    training: tuple[Ints, Floats, Floats] | None

    @property
    def columns(self) -> Ints:
        return np.array([self.column])


def choose_series(replay: Replay, condition: str | None, region: str, strata: Sequence[str]) -> SeriesKey:
    """Return the series with these codes, or raise InputError. The condition may be None if there is only one."""
    series = {series_source.series for series_source in replay.series_sources}
    conditions = sorted({each.condition for each in series})
    if condition is None and len(conditions) > 1:
        raise InputError(f"--condition: is needed, as there are several; {nearest('', conditions[:_NAMES_SHOWN])}")
    key = SeriesKey(conditions[0] if condition is None else condition, region, tuple(strata))
    _check_code("--condition", key.condition, conditions)
    reported = [each for each in series if each.condition == key.condition]
    _check_code("--region", region, sorted({TOTAL, *replay.settings.regions, *(each.region for each in reported)}))
    for place, value in enumerate(strata):
        _check_code("--stratum", value, sorted({TOTAL, *(each.strata[place] for each in reported)}))
    return key


def _check_code(option: str, value: str, valid: list[str]) -> None:
    if value not in valid:
        few = len(valid) <= _NAMES_SHOWN
        advice = nearest(value, valid) if few else f"valid: {', '.join(valid[:_NAMES_SHOWN])}, ..."
        raise InputError(f"{option}: {quote(value)} has no report; {advice}")


def inspect_series(replay: Replay, key: SeriesKey) -> list[Inspection]:
    """Run the replay to its end, and return an inspection for each detector that watches the series."""
    engine, training, latest = replay.engine, {}, {}
    for bucket in replay.buckets():
        entries = engine.count_matrix.read(bucket, replay.series_sources)
        if bucket.period >= engine.first_assessed:
            engine.levels.advance(bucket.period)
        for detector in engine.detectors if bucket.period >= engine.first_assessed else ():
            history, method = detector.history(bucket.period), detector.method
            column = history.series.index(key) if key in history.series else None
            left_out = method.state.get("alarms", NO_ALARMS)
            block = detector.assess(bucket.period, engine.count_matrix.current(entries))
            if block is None or column is None:
                continue
            fitted = "fit" in method.state and method.state["fit"][FITTED_AT, column] == bucket.period
            if fitted and isinstance(method, Cusum | SpatialCusum):
                training[detector] = method.baseline.sample(history, np.array([column]), left_out)
            latest[detector] = history, column, block
        # Late reports on the last bucket would change the history that the last assessments were made with.
        if bucket.period < replay.last:
            engine.count_matrix.add(entries)
    if not latest:
        name = " ".join([key.condition, key.region, *key.strata])
        scans = ". A scan has no baseline of one series to show." if engine.scans else ""
        raise InputError(f"no detector watches {quote(name)} in {replay.settings.calendar.label(replay.last)}{scans}")
    return [_inspection(detector, *last, training.get(detector)) for detector, last in latest.items()]


def _inspection(
    detector: Detector, history: History, column: int, block: Assessments, training: tuple[Ints, Floats, Floats] | None
) -> Inspection:
    figures = {name: float(values[column]) for name, values in block.figures.items()}
    return Inspection(
        detector, history, column, figures, STATUSES[block.status[column]], block.reason[column], training
    )
