"""The contract checks: the rules that every method must keep, tried on made-up counts.

The built-in methods pass them in the project's tests, and the author of a method runs them with `check_method`.
"""

import io
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import msgspec
import numpy as np

from stream_detect.methods.base import Floats, History, Ints, Method, Observed, has_reason
from stream_detect.methods.validation import validate_decision, validate_forecast, validate_state
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey

TRAINING, MONITORED = 270, 8  # in weeks
_OUTBREAK = slice(-4, -2)
_REGIONS = {code: Region(neighbours=tuple(others)) for code, others in {"a": "b", "b": "ac", "c": "b"}.items()}
_MEANS = {"sparse": 0.1, "middling": 4, "dense": 300}
_SERIES = tuple(SeriesKey(condition, region) for condition in _MEANS for region in _REGIONS)

Figures = dict[str, Floats]  # Each figure has one row for each monitored week, and is NaN where not assessed.
Record = TypeVar("Record", bound=Any)


def check_method(
    method: type[Method[Any, Any]], options: Mapping[str, Any] | None = None, *, pools_regions: bool = False
) -> None:
    """Check that a method keeps the rules on which the engine relies. Call this from a test of your own.

    The method is run on nine made-up weekly series, with 270 weeks of history and then 8 monitored weeks.
    docs/methods/your_own.md lists the checks and the reason for each.

    Args:
        method: The subclass of `Method`.
        options: The options to try, as they would be written in a `[[detector]]` table. By default, none is set.
        pools_regions: Set it to True if the result for one series depends on the other series of its condition, as in
            a spatial method. It must still not depend on other conditions.

    Raises:
        AssertionError: The method breaks a rule. The message has one line for each check that failed.

    >>> from stream_detect.methods import DetectorSettings, Forecast
    >>> class Fixed(Method):
    ...     class Options(DetectorSettings, tag="fixed"):
    ...         limit: float = 10.0
    ...
    ...     def forecast(self, history):
    ...         limit = np.full(len(history.series), self.options.limit)
    ...         return Forecast(expected=limit / 2, upper=limit, reason=history.too_short(0))
    >>> check_method(Fixed, {"limit": 15})
    Traceback (most recent call last):
    AssertionError: Fixed breaks the contract:
    check_detection: 15% or more of the counts before the outbreak are alarms
    """
    Contract(method, options or {}, pools_regions).check()


@dataclass
class Contract:
    """The checks of one method with one set of options. The name of each check starts with `check_`."""

    method: type[Method[Any, Any]]
    options: Mapping[str, Any]
    pools_regions: bool = False

    def check(self) -> None:
        """Run every check, and raise one AssertionError that names all those that failed."""
        failures: dict[str, Exception] = {}
        for name in (name for name in vars(Contract) if name.startswith("check_")):
            try:
                getattr(self, name)()
            except Exception as error:
                failures[name] = error
                if name == "check_runs":  # The other checks would fail for the same cause.
                    break
        if failures:
            lines = (f"{name}: {error}" for name, error in failures.items())
            message = "\n".join([f"{self.method.__name__} breaks the contract:", *lines])
            raise AssertionError(message) from next(iter(failures.values()))

    def check_runs(self) -> None:
        """It assesses every ordinary count, without changing its input or reading the future."""
        skipped = np.isnan(self.ordinary["alarm"]) & ~np.isnan(self.counts[TRAINING:])
        _require(not skipped.any(), f"a series with {TRAINING} weeks of history is not assessed")

    def check_detection(self) -> None:
        """It finds a large outbreak, and seldom alarms before it."""
        alarm = self.ordinary["alarm"]
        _require((alarm[_OUTBREAK] == 1).any(axis=0).all(), "two weeks at five times the mean raise no alarm")
        _require(
            np.nanmean(alarm[: _OUTBREAK.start]) < 0.15, "15% or more of the counts before the outbreak are alarms"
        )

    def check_threshold(self) -> None:
        """The threshold that people are shown is the one that decides."""
        alarm, upper, count = self.ordinary["alarm"], self.ordinary["upper"], self.counts[TRAINING:]
        if np.isfinite(upper).any():
            _require(np.array_equal(alarm == 1, count > upper), "the alarms are not exactly the counts above upper")
        _require(self.pools_regions or not (alarm[count == 0] == 1).any(), "a count of 0 is an alarm")

    def check_min_cases(self) -> None:
        """It raises no alarm where the detector's `min_cases` is not met."""
        alarm = self.run(self.counts, min_cases=1_000_000)["alarm"]
        _require(not (alarm == 1).any(), "it alarms where may_alarm is False")

    def check_restart(self) -> None:
        """Another worker can take over from the saved state in any period."""
        _require_same(self.run(self.counts, restart=True), self.ordinary, "after a restart or a repeated forecast")

    def check_independence(self) -> None:
        """The result of a series does not depend on which series share its shard, or on their order."""
        alone = [3, 4, 5] if self.pools_regions else [4]
        for when, columns in {"with fewer series": alone, "in another order": [8, 0, 5, 2, 7, 3, 1, 6, 4]}.items():
            result = self.run(self.counts[:, columns], [_SERIES[column] for column in columns])
            _require_same(result, _select(self.ordinary, columns), when, tolerance=1e-12)

    def check_threads(self) -> None:
        """Two instances can run at the same time, as they do for the shards of one worker."""
        with ThreadPoolExecutor(2) as pool:
            for result in pool.map(self.run, [self.counts] * 2):
                _require_same(result, self.ordinary, "when two instances run at once")

    def check_awkward_series(self) -> None:
        """Empty, huge and patchy series get an answer or a reason, raise no warning, and do not affect the others."""
        usual, awkward = (_select(self.with_awkward, part) for part in np.split(np.arange(2 * len(_SERIES)), 2))
        _require_same(usual, self.ordinary, "beside awkward series", tolerance=1e-12)
        assessed = ~np.isnan(awkward["alarm"])
        _require(np.isfinite(awkward["expected"][assessed]).all(), "a series has no expected count, and no reason")
        _require(not (awkward["alarm"][:, 0] == 1).any(), "a series that is always 0 alarms")

    @cached_property
    def counts(self) -> Floats:
        """Seasonal counts, of which 3% are missing, with one large outbreak in every series."""
        random = np.random.default_rng(4)
        season = 1 + 0.4 * np.sin(np.arange(TRAINING + MONITORED) / 8.3)
        means = np.outer(season, [_MEANS[key.condition] for key in _SERIES])
        counts = random.poisson(means * random.gamma(30, 1 / 30, means.shape)).astype(np.float64)
        counts[random.random(counts.shape) < 0.03] = np.nan
        counts[_OUTBREAK] = np.rint(5 * means[_OUTBREAK.start] + 20)
        return counts

    @cached_property
    def ordinary(self) -> Figures:
        """The method's results on `counts`, with which the other runs are compared."""
        return self.run(self.counts)

    @cached_property
    def with_awkward(self) -> Figures:
        """The method's results on `counts`, followed by those on nine awkward series."""
        awkward = np.zeros(self.counts.shape)
        awkward[0, 1] = awkward[TRAINING - 1, 2] = awkward[TRAINING - 52, 3] = 1e9
        awkward[:, 4], awkward[:, 5] = 1e9, np.rint(1.075 ** np.arange(len(awkward)))
        awkward[::52, 6], awkward[:TRAINING:2, 8] = 3, np.nan
        awkward[:TRAINING, 7], awkward[TRAINING:, 7] = np.nan, 1
        series = [*_SERIES, *(SeriesKey(f"awkward {number}", "a") for number in range(len(_SERIES)))]
        with warnings.catch_warnings(action="error"):
            return self.run(np.hstack([self.counts, awkward]), series)

    def run(
        self, counts: Floats, series: Sequence[SeriesKey] = _SERIES, *, restart: bool = False, min_cases: int = 0
    ) -> Figures:
        """Step a new instance through the monitored weeks. With `restart`, each week has an instance of its own."""
        options = msgspec.convert({**self.options, "min_cases": (min_cases, 1)}, self.method.Options)
        method, size, weeks = self.method(options), len(series), []
        for week in range(TRAINING, len(counts)):
            history, count = _history(counts[:week], series), counts[week]
            if restart:
                method.forecast(history)
            validate_forecast(forecast := method.forecast(history), size)
            observed = Observed(count, np.full(size, False), count, np.nan_to_num(count) >= min_cases)
            validate_decision(decision := method.assess(_read_only(forecast), _read_only(observed)), size)
            validate_state(method.state)
            assessed = ~has_reason(forecast.reason) & ~np.isnan(count)
            figures = {"expected": forecast.expected, "upper": forecast.upper, **vars(decision)}
            weeks.append({name: np.where(assessed, np.nan if v is None else v, np.nan) for name, v in figures.items()})
            if restart:
                np.savez(saved := io.BytesIO(), allow_pickle=False, **method.state)
                method = self.method(options)
                method.state = dict(np.load(io.BytesIO(saved.getvalue())))
        return {name: np.array([figures[name] for figures in weeks]) for name in weeks[0]}


def _history(counts: Floats, series: Sequence[SeriesKey]) -> History:
    history = History.from_counts(counts)

    def population(periods: Ints, columns: Ints) -> Floats:
        _require((periods <= history.period).all(), "it reads the population of a later period")
        return np.outer(1000.0 + len(counts) + periods - history.period, np.ones(len(columns)))

    return _read_only(replace(history, series=tuple(series), population=population, regions=_REGIONS))


def _read_only(record: Record) -> Record:
    """Return a copy of a dataclass whose arrays raise an error if they are written to."""
    arrays = {name: value.view() for name, value in vars(record).items() if isinstance(value, np.ndarray)}
    for array in arrays.values():
        array.flags.writeable = False
    return replace(record, **arrays)


def _select(figures: Figures, columns: Ints | Sequence[int]) -> Figures:
    return {name: values[:, columns] for name, values in figures.items()}


def _require_same(actual: Figures, wanted: Figures, when: str, tolerance: float = 0.0) -> None:
    for name in wanted:
        _require(np.allclose(actual[name], wanted[name], tolerance, 0, equal_nan=True), f"{name} differs {when}")


def _require(condition: object, problem: str) -> None:
    if not condition:  # An assert statement would be skipped under `python -O`.
        raise AssertionError(problem)
