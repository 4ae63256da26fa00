"""Dassanayake and French (2016), Statist. Med. 35, 2593–2608.

Each region's count is pooled with its neighbours' and drives a Poisson CUSUM. Charts that run with no outbreak turn it
into a p-value, and the regions that alarm are chosen so that few of the alarms are false.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from stream_detect.methods.base import (
    Decision,
    Floats,
    Forecast,
    History,
    Method,
    Observed,
    changed,
    has_reason,
    refuse_ignored_options,
)
from stream_detect.methods.farrington.weekly_baseline import LEAST_EXPECTED
from stream_detect.methods.season.baseline import FITTED_AT, SeasonalBaseline
from stream_detect.methods.spatial import null_distribution
from stream_detect.methods.spatial.false_discovery import Correction, needed_alone, q_values
from stream_detect.methods.spatial.in_control_charts import (
    CELLS,
    LEAST_EXACT,
    MARKS,
    Step,
    advance_exact,
    advance_simulated,
)
from stream_detect.methods.spatial.neighbourhoods import RegionMap, region_maps
from stream_detect.model.errors import quote, warn
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

MOST_CHARTS = 4_000_000  # simulations times regions, each of which takes four bytes of state

# The rows of the state's `training`. RATE is NaN for a region that could not be trained.
_TRAINED_AT, _RATE, _MULTIPLE, _DISPERSION = range(4)


class SpatialCusumOptions(DetectorSettings, frozen=True, kw_only=True, tag="spatial_cusum"):
    """CUSUMs of regions pooled with their neighbours, with the false discovery rate held down."""

    min_cases: MinCases = (0, 1)
    shift: Annotated[float, Meta(gt=1, le=1000, description="The rise in the mean to detect, as a factor.")] = 3.0
    pool: Annotated[bool, Meta(description="Add each region's neighbours to it.")] = True
    null: Annotated[
        Literal["bootstrap", "poisson"], Meta(description="Where counts with no outbreak are drawn from.")
    ] = "bootstrap"
    simulations: Annotated[int, Meta(ge=1, le=1_000_000, description="Charts that the bootstrap runs.")] = 10_000
    seed: Annotated[int, Meta(ge=0, description="With the period, it decides the bootstrap's draws.")] = 0
    fdr: Annotated[Correction, Meta(description="How p-values become q-values.")] = "by"
    level: Annotated[float, Meta(ge=1e-6, lt=1, description="The q-value at which a region alarms.")] = 0.05
    train_periods: Annotated[int, Meta(ge=4, le=5000, description="Periods that the baseline is fitted on.")] = 104
    cap: Annotated[
        Annotated[float, Meta(ge=0, le=1e9)] | Literal["auto"],
        Meta(description="Bounds a chart at cap / ln(shift); 0 is no bound, `auto` the least at which it can alarm."),
    ] = "auto"
    baseline: Annotated[
        Literal["population", "glm"],
        Meta(description="One rate a head for all regions, or each region's own seasonal regression."),
    ] = "population"
    harmonics: Annotated[int, Meta(ge=0, le=10, description="Pairs of sine and cosine in the season of `glm`.")] = 1
    trend: Annotated[bool, Meta(description="Fit a linear trend in `glm`.")] = True
    refit_every: Annotated[int, Meta(ge=0, le=5000, description="Periods between fits of `glm`; 0 fits once.")] = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline == "population":
            refuse_ignored_options(self, ["harmonics", "trend", "refit_every"], 'unless baseline = "glm"')

    @property
    def needs_population(self) -> bool:
        return self.baseline == "population"


@dataclass(frozen=True)
class SpatialForecast(Forecast):
    """`expected` is the region's own, like the count. There is no threshold: it depends on the other regions."""

    period: int


class SpatialCusum(Method[SpatialCusumOptions, SpatialForecast]):
    Options = SpatialCusumOptions

    @property
    def settled_by_upper(self) -> bool:
        return False

    def __init__(self, options: SpatialCusumOptions) -> None:
        super().__init__(options)
        self.baseline = SeasonalBaseline(options.train_periods, options.harmonics, options.trend, "none")
        self._maps: list[RegionMap] = []
        self._mapped = 0

    def forecast(self, history: History) -> SpatialForecast:
        options, size = self.options, len(history.series)
        if size != self._mapped:
            self._maps, self._mapped = region_maps(history.series, history.regions, options.pool), size
        training, short = self.kept("training", (4, size), np.nan), history.too_short(options.train_periods)
        reason = np.full(size, "is not a region on the map", dtype=object)
        for regions in self._maps:
            reason[regions.columns] = short[regions.columns]
            if not short[regions.columns[0]] and self._due(training[:, regions.columns], history.period):
                self._train(regions, history)

        if options.baseline == "glm":
            fit = self.kept("fit", (self.baseline.rows(history.calendar), size), np.nan)
            expected = self.baseline.ahead(fit, history, np.arange(size))[0]
        else:
            expected = training[_RATE] * history.population(np.array([history.period]), np.arange(size))[0]
        reason[~(expected * training[_RATE] > 0) & ~has_reason(reason)] = (
            f"needs {'counts and a population' if options.needs_population else 'counts'} in "
            f"{self.baseline.least_periods} of its {options.train_periods} training {history.calendar.period}s"
        )
        return SpatialForecast(expected, np.full(size, np.nan), reason, history.period)

    def assess(self, forecast: SpatialForecast, observed: Observed) -> Decision:
        options, size = self.options, len(forecast.expected)
        # A partial count can be evidence for a rise, but never against one.
        unusable = has_reason(forecast.reason) | (observed.incomplete & (observed.count < forecast.expected))
        count = np.where(unusable, np.nan, observed.count)
        expected = np.where(np.isnan(count), np.nan, forecast.expected)
        statistic, p_value, q_value = self.kept("statistic", (size,), 0.0), np.full(size, np.nan), np.full(size, np.nan)
        enough = np.zeros(size, dtype=bool)
        for regions in self._maps:
            columns, known = regions.columns, ~np.isnan(count[regions.columns])
            if not known.any():
                continue
            pooled, pooled_expected, recent = regions.pooled(
                np.array([count[columns], expected[columns], observed.recent_cases[columns]])
            )
            pooled[~known], pooled_expected[~known] = np.nan, 1.0
            step, p_value[columns] = self._advance(regions, pooled, self._floored(pooled_expected), forecast.period)
            statistic[columns] = step.statistic
            q_value[columns[known]] = q_values(p_value[columns[known]], options.fdr)
            enough[columns] = (pooled > 0) & (recent >= options.min_cases[0])
            if options.cap != "auto" and ((step.statistic == step.cap) & (q_value[columns] > options.level)).any():
                warn(
                    f"spatial_cusum: cap = {options.cap:g} keeps regions of {quote(regions.condition)} from alarming, "
                    'as charts with no outbreak reach it too often. Raise it, or set cap = "auto".'
                )
        p_value[np.isnan(count)] = np.nan
        alarm = (q_value <= options.level) & enough
        score = np.where(enough, np.abs(np.log(q_value) / np.log(options.level)), 0.0)
        return Decision(alarm, score=score, statistic=statistic.copy(), p_value=p_value, q_value=q_value)

    def _due(self, training: Floats, period: int) -> bool:
        if np.isnan(training[_TRAINED_AT]).any():
            return True
        every = self.options.refit_every if self.options.baseline == "glm" else 0
        return bool(every and period - training[_TRAINED_AT, 0] >= every)

    def _train(self, regions: RegionMap, history: History) -> None:
        options, training, columns = self.options, self.state["training"], regions.columns
        if options.baseline == "glm":
            trained_at, (counts, expected, rate) = history.period, self._fit_seasons(regions, history)
        else:
            # A region that appears later is trained on the same periods as the others.
            trained_at = int(np.fmin(training[_TRAINED_AT, columns[0]], history.period))
            counts, expected, rate = self._fit_rate(regions, history, trained_at)
        able = np.count_nonzero(~np.isnan(counts * expected), axis=0) >= self.baseline.least_periods
        if not able.any():
            return
        counts[:, ~able] = expected[:, ~able] = np.nan
        if options.null == "poisson" and (ratio := null_distribution.overdispersion(counts, expected)):
            warn(
                f'spatial_cusum: null = "poisson" does not fit {quote(regions.condition)}, whose training counts are '
                f'overdispersed (their variance is {ratio:.1f} times their mean). Set null = "bootstrap".'
            )
        used = ~np.isnan(counts).all(axis=1)
        counts = regions.pooled(np.where(np.isnan(counts), expected, counts)[used])
        expected = self._floored(regions.pooled(expected[used]))
        multiple, dispersion = null_distribution.fit_law(counts, expected)
        training[:, columns] = np.broadcast_arrays(trained_at, np.where(able, rate, np.nan), multiple, dispersion)
        if self._simulates(regions):
            self.state[f"draws {columns[0]}"] = (
                null_distribution.tail_ranks(counts, multiple * expected, dispersion, self._random(-trained_at))
                if options.baseline == "glm"
                else counts / expected
            )
        elif idle := changed(options, ["simulations", "seed"]):
            warn(
                f"spatial_cusum: {idle[0]} has no effect on {quote(regions.condition)}, whose p-values are worked out "
                f'exactly, as they are with null = "poisson" or more than {MOST_CHARTS:,} simulations times regions'
            )

    def _fit_rate(self, regions: RegionMap, history: History, before: int) -> tuple[Floats, Floats, float]:
        periods = np.arange(before - self.options.train_periods, before)
        counts, people = history.counts(periods, regions.columns), history.population(periods, regions.columns)
        people[~(people > 0)] = counts[~(people > 0)] = np.nan
        known = ~np.isnan(counts)
        rate = (counts[known].mean() or LEAST_EXPECTED) / people[known].mean() if known.any() else np.nan
        return counts, rate * people, rate

    def _fit_seasons(self, regions: RegionMap, history: History) -> tuple[Floats, Floats, float]:
        """Periods in alarm stay in: without them, a baseline that was too low for one winter stays too low for all."""
        columns = regions.columns
        fit = self.kept("fit", (self.baseline.rows(history.calendar), len(history.series)), np.nan)
        fresh = self.baseline.fit(history, columns)
        fit[:, columns] = np.where(np.isnan(fresh[FITTED_AT]), fit[:, columns], fresh)
        periods, counts, people = self.baseline.sample(history, columns)
        return counts, self.baseline.predict(fit[:, columns], history.calendar, periods, people), 1.0

    def _advance(self, regions: RegionMap, count: Floats, expected: Floats, period: int) -> tuple[Step, Floats]:
        """Step the real charts and those in control, given the pooled figures. Also returns the p-values."""
        options, columns = self.options, regions.columns
        mean, ratio = expected, np.ones(len(count))
        if options.null == "bootstrap":
            multiple, dispersion = self.state["training"][_MULTIPLE:, columns]
            mean = multiple * expected
            ratio = 1 + dispersion * mean
        allowance = (options.shift - 1) * expected / np.log(options.shift)
        decay = null_distribution.tail_decay(mean, ratio, allowance)
        needed = needed_alone(options.level, len(count), options.fdr)
        cap, before = self._cap(regions, decay, needed), self.state["statistic"][columns]
        statistic = np.where(np.isnan(count), before, np.clip(before + count - allowance, 0, cap))
        step = Step(count, allowance, cap, statistic)

        masses, marks = self._rows(regions, "masses", CELLS, np.float32), self._rows(regions, "marks", MARKS, float)
        exact = advance_exact(masses, marks, step, mean, ratio)
        exact = np.where(exact > LEAST_EXACT, exact, np.exp(-decay * statistic).clip(1e-300, LEAST_EXACT))
        if not self._simulates(regions):
            return step, exact
        table = self.state[f"draws {columns[0]}"]
        table = np.pad(table, ((0, 0), (0, len(columns) - table.shape[1])), "edge")  # for regions not yet trained
        table = null_distribution.counts_at_ranks(table, mean, ratio) if options.baseline == "glm" else table * expected
        draws = self._random(period).integers(len(table), size=options.simulations)
        reached = advance_simulated(self._rows(regions, "charts", len(draws), np.float32), step, table, draws)
        simulated, least = (1 + reached) / (1 + len(draws)), 1 / (1 + len(draws))
        # Where no training count is above the allowance, no simulated chart ever leaves 0, and any rise would alarm.
        simulated = np.where(table.max(axis=0) > allowance, simulated, np.maximum(simulated, exact))
        return step, np.where((simulated == least) & (least > needed), np.minimum(exact, least), simulated)

    def _cap(self, regions: RegionMap, decay: Floats, needed: float) -> Floats:
        options = self.options
        if options.cap != "auto":
            return np.full(len(decay), (options.cap or np.inf) / np.log(options.shift))
        # An outbreak in one region shows in every pool that holds it, and they pass the correction together.
        together = 1 if options.fdr == "bonferroni" else regions.pooled(np.ones(len(decay)))
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(needed * together) / decay)

    def _simulates(self, regions: RegionMap) -> bool:
        return self.options.null == "bootstrap" and self.options.simulations * len(regions.columns) <= MOST_CHARTS

    def _floored(self, pooled_expected: Floats) -> Floats:
        """A fitted season can fall so low that any one case would alarm."""
        return pooled_expected.clip(LEAST_EXPECTED if self.options.baseline == "glm" else 1e-300)

    def _random(self, period: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, abs(period), period < 0])

    def _rows(self, regions: RegionMap, name: str, width: int, dtype: type) -> NDArray[Any]:
        """An array of the state with one row for each region of the map, which starts as zeros."""
        key = f"{name} {regions.columns[0]}"
        array = self.state.get(key, np.zeros((0, width), dtype=dtype))
        if new := len(regions.columns) - len(array):
            array = self.state[key] = np.pad(array, ((0, new), (0, 0)))
        return array
