"""The method `spatial_cusum`: its options, its training, and the step that each map takes in each period."""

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
    changed_options,
    has_reason,
    refuse_ignored_options,
)
from stream_detect.methods.baselines import MIN_EXPECTED, add_reason, known_population
from stream_detect.methods.season.baseline import SeasonalBaseline
from stream_detect.methods.spatial import null_distribution
from stream_detect.methods.spatial.false_discovery import Correction, p_value_needed_alone, q_values
from stream_detect.methods.spatial.in_control_charts import (
    CELLS,
    GRID_FIELDS,
    MIN_EXACT_P,
    ChartStep,
    advance_exact,
    advance_simulated,
)
from stream_detect.methods.spatial.neighbourhoods import RegionMap, region_maps
from stream_detect.model.errors import quote, warn
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

MAX_CHARTS = 4_000_000  # This limits simulations times regions, as each simulated chart takes four bytes of state.

# These are the rows of the state's `training`. The rate is NaN for a region that could not be trained.
_TRAINED_AT, _RATE, _MULTIPLE, _DISPERSION = range(4)


class SpatialCusumOptions(DetectorSettings, frozen=True, kw_only=True, tag="spatial_cusum"):
    """This method runs a CUSUM chart on each region and its neighbours, and limits the share of false alarms."""

    min_cases: MinCases = (0, 1)
    shift: Annotated[
        float, Meta(gt=1, le=1000, description="The charts look for a rise of the mean by this factor.")
    ] = 3.0
    pool: Annotated[bool, Meta(description="If true, each region's count is added to those of its neighbours.")] = True
    null: Annotated[
        Literal["bootstrap", "poisson"],
        Meta(
            description="Counts with no outbreak are drawn from the training periods (`bootstrap`), or are taken to "
            "be `poisson`. The latter brings a warning if the training counts vary too much for it."
        ),
    ] = "bootstrap"
    simulations: Annotated[
        int, Meta(ge=1, le=1_000_000, description="The bootstrap runs this many charts for each region.")
    ] = 10_000
    seed: Annotated[int, Meta(ge=0, description="The bootstrap's draws depend only on this number and the period.")] = 0
    fdr: Annotated[
        Correction,
        Meta(
            description="This rule turns p-values into q-values: Benjamini and Yekutieli's (`by`), Benjamini and "
            "Hochberg's (`bh`), Storey's or Bonferroni's."
        ),
    ] = "by"
    level: Annotated[float, Meta(ge=1e-6, lt=1, description="A region alarms when its q-value is at most this.")] = 0.05
    train_periods: Annotated[int, Meta(ge=4, le=5000, description="The baseline is fitted on this many periods.")] = 104
    cap: Annotated[
        Annotated[float, Meta(ge=0, le=1e9)] | Literal["auto"],
        Meta(
            description="A chart cannot rise above cap / ln(shift), so it falls sooner after an outbreak. 0 means no "
            "cap. `auto` gives each region the lowest cap at which it can still alarm."
        ),
    ] = "auto"
    baseline: Annotated[
        Literal["population", "glm"],
        Meta(
            description="With `population`, all regions share one rate per head, which is fitted once and needs a "
            "population. With `glm`, each region has its own seasonal regression."
        ),
    ] = "population"
    harmonics: Annotated[
        int,
        Meta(ge=0, le=10, description='With `baseline = "glm"`, the season has this many pairs of sine and cosine.'),
    ] = 1
    trend: Annotated[bool, Meta(description="If true, the `glm` baseline has a linear trend.")] = True
    refit_every: Annotated[
        int,
        Meta(
            ge=0,
            le=5000,
            description="The `glm` baseline is fitted again after this many periods. With 0, it is fitted only once.",
        ),
    ] = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline == "population":
            refuse_ignored_options(self, ["harmonics", "trend", "refit_every"], 'unless baseline = "glm"')

    @property
    def needs_population(self) -> bool:
        return self.baseline == "population"


@dataclass(frozen=True)
class SpatialForecast(Forecast):
    """`expected` is for the region alone. There is no threshold, because an alarm depends on the other regions."""

    period: int


class SpatialCusum(Method[SpatialCusumOptions, SpatialForecast]):
    """CUSUM charts of regions that are pooled with their neighbours, with control of the false discovery rate.

    The method finds a rise that is spread over neighbouring regions, each of which is too small to alarm alone. Each
    region's count is added to its neighbours' and drives a Poisson CUSUM chart. Charts that run with no outbreak turn
    its value into a p-value. The regions that alarm are then chosen so that few of the alarms are false.

    Options:
        shift: The rise to look for, as a factor.
        pool: Whether each region is pooled with its neighbours.
        null: The source of counts with no outbreak, "bootstrap" or "poisson".
        simulations: The number of charts that the bootstrap runs for each region.
        seed: The seed of the bootstrap.
        fdr: The rule that turns p-values into q-values, which is "by", "bh", "storey" or "bonferroni".
        level: The q-value at which a region alarms.
        train_periods: The number of periods on which the baseline is fitted.
        cap: The limit on a chart's height, which lets it fall sooner after an outbreak.
        baseline: "population" for one rate per head in all regions, or "glm" for a seasonal regression in each.
        harmonics: The number of pairs of sine and cosine in the season of "glm".
        trend: Whether "glm" has a linear trend.
        refit_every: The number of periods between fits of "glm".

    The regions file gives populations and neighbours. Bremen has no case here, but its neighbour's cases make it alarm:

    >>> from pathlib import Path
    >>> from stream_detect import datasets, detect
    >>> regions = str(Path(datasets.__file__).with_name("german_states.csv"))
    >>> config = {"series": {"regions": regions}, "detector": [{"method": "spatial_cusum"}]}
    >>> result = detect(datasets.salmonella_newport(), config, start="2011-W45", end="2011-W45")
    >>> result.query("region in ['DE-HB', 'DE-NI']")[["region", "count", "expected", "status"]].round(2)
      region  count  expected status
    5  DE-HB    0.0      0.01  alarm
    9  DE-NI    3.0      0.17  alarm

    Reference:
        Dassanayake and French (2016), Statist. Med. 35, 2593–2608.
    """

    Options = SpatialCusumOptions
    raises_early_alarms = False

    def __init__(self, options: SpatialCusumOptions) -> None:
        super().__init__(options)
        self.baseline = SeasonalBaseline(options.train_periods, options.harmonics, options.trend, "none")
        self._maps: list[RegionMap] = []
        self._series_mapped = 0

    def forecast(self, history: History) -> SpatialForecast:
        options, size = self.options, len(history.series)
        if size != self._series_mapped:
            self._maps, self._series_mapped = region_maps(history.series, history.regions, options.pool), size
        training, short = self.state_array("training", (4, size), np.nan), history.too_short(options.train_periods)
        reason = np.full(size, "is not a region on the map", dtype=object)
        for regions in self._maps:
            reason[regions.columns] = short[regions.columns]
            if not short[regions.columns[0]] and self._training_due(training[:, regions.columns], history.period):
                self._train(regions, history)

        if options.baseline == "glm":
            expected = self.baseline.ahead(self._fit(history), history, np.arange(size))[0]
        else:
            expected = training[_RATE] * history.population(np.array([history.period]), np.arange(size))[0]
        add_reason(reason, ~(expected * training[_RATE] > 0), self.baseline.too_few_counts(options, history.calendar))
        return SpatialForecast(expected, np.full(size, np.nan), reason, history.period)

    def assess(self, forecast: SpatialForecast, observed: Observed) -> Decision:
        options, size = self.options, len(forecast.expected)
        # A partial count can be evidence for a rise, but never against one.
        unusable = has_reason(forecast.reason) | (observed.incomplete & (observed.count < forecast.expected))
        count = np.where(unusable, np.nan, observed.count)
        expected = np.where(np.isnan(count), np.nan, forecast.expected)
        statistic = self.state_array("statistic", (size,), 0.0)
        p_value, q_value = np.full((2, size), np.nan)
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

    def _training_due(self, training: Floats, period: int) -> bool:
        """Return whether a map has an untrained region, or a `glm` baseline that is due for a refit."""
        if np.isnan(training[_TRAINED_AT]).any():
            return True
        every = self.options.refit_every if self.options.baseline == "glm" else 0
        return bool(every and period - training[_TRAINED_AT, 0] >= every)

    def _train(self, regions: RegionMap, history: History) -> None:
        """Fit the baseline of one map, and store how its pooled counts vary when there is no outbreak."""
        options, training, columns = self.options, self.state["training"], regions.columns
        if options.baseline == "glm":
            trained_at, (counts, expected, rate) = history.period, self._fit_seasons(regions, history)
        else:
            # A region that appears later is trained on the same periods as the others.
            trained_at = int(np.fmin(training[_TRAINED_AT, columns[0]], history.period))
            counts, expected, rate = self._fit_rate(regions, history, trained_at)
        trainable = np.count_nonzero(~np.isnan(counts * expected), axis=0) >= self.baseline.min_counts
        if not trainable.any():
            return
        counts[:, ~trainable] = expected[:, ~trainable] = np.nan
        if options.null == "poisson" and (ratio := null_distribution.overdispersion(counts, expected)):
            warn(
                f'spatial_cusum: null = "poisson" does not fit {quote(regions.condition)}, whose training counts are '
                f'overdispersed (their variance is {ratio:.1f} times their mean). Set null = "bootstrap".'
            )
        used = ~np.isnan(counts).all(axis=1)
        counts = regions.pooled(np.where(np.isnan(counts), expected, counts)[used])
        expected = self._floored(regions.pooled(expected[used]))
        multiple, dispersion = null_distribution.fit_distribution(counts, expected)
        training[:, columns] = np.broadcast_arrays(trained_at, np.where(trainable, rate, np.nan), multiple, dispersion)
        if self._simulates(regions):
            self.state[f"draws {columns[0]}"] = (
                null_distribution.tail_ranks(counts, multiple * expected, dispersion, self._random(-trained_at))
                if options.baseline == "glm"
                else counts / expected
            )
        elif ignored := changed_options(options, ["simulations", "seed"]):
            warn(
                f"spatial_cusum: {ignored[0]} has no effect on {quote(regions.condition)}, whose p-values are worked "
                f'out exactly, as they are with null = "poisson" or more than {MAX_CHARTS:,} simulations times regions'
            )

    def _fit_rate(self, regions: RegionMap, history: History, before: int) -> tuple[Floats, Floats, float]:
        """Fit one rate per head on the periods before `before`. Return the counts, the expected counts and the rate."""
        periods = np.arange(before - self.options.train_periods, before)
        people = known_population(history, periods, regions.columns)
        counts = np.where(np.isnan(people), np.nan, history.counts(periods, regions.columns))
        known = ~np.isnan(counts)
        rate = (counts[known].mean() or MIN_EXPECTED) / people[known].mean() if known.any() else np.nan
        return counts, rate * people, rate

    def _fit_seasons(self, regions: RegionMap, history: History) -> tuple[Floats, Floats, float]:
        """Fit each region's seasonal regression. Return the counts, the expected counts and a rate of 1.

        Periods in alarm stay in the fit. Without them, a baseline that was too low for one winter would stay too low.
        """
        fit, columns = self._fit(history), regions.columns
        self.baseline.refit(fit, history, columns)
        periods, counts, people = self.baseline.sample(history, columns)
        return counts, self.baseline.predict(fit[:, columns], history.calendar, periods, people), 1.0

    def _fit(self, history: History) -> Floats:
        return self.state_array("fit", (self.baseline.rows(history.calendar), len(history.series)), np.nan)

    def _advance(self, regions: RegionMap, count: Floats, expected: Floats, period: int) -> tuple[ChartStep, Floats]:
        """Advance the real charts and the in-control ones by the pooled counts. Return the step and the p-values."""
        options, columns = self.options, regions.columns
        mean, ratio = expected, np.ones(len(count))
        if options.null == "bootstrap":
            multiple, dispersion = self.state["training"][_MULTIPLE:, columns]
            mean = multiple * expected
            ratio = 1 + dispersion * mean
        allowance = (options.shift - 1) * expected / np.log(options.shift)
        decay = null_distribution.tail_decay(mean, ratio, allowance)
        needed = p_value_needed_alone(options.level, len(count), options.fdr)
        cap, before = self._cap(regions, decay, needed), self.state["statistic"][columns]
        statistic = np.where(np.isnan(count), before, np.clip(before + count - allowance, 0, cap))
        step = ChartStep(count, allowance, cap, statistic)

        masses = self._state_rows(regions, "masses", CELLS, np.float32)
        grids = self._state_rows(regions, "marks", GRID_FIELDS, float)
        exact = advance_exact(masses, grids, step, mean, ratio)
        exact = np.where(exact > MIN_EXACT_P, exact, np.exp(-decay * statistic).clip(1e-300, MIN_EXACT_P))
        if not self._simulates(regions):
            return step, exact
        table = self.state[f"draws {columns[0]}"]
        table = np.pad(table, ((0, 0), (0, len(columns) - table.shape[1])), "edge")  # Fill in untrained regions.
        table = null_distribution.counts_at_ranks(table, mean, ratio) if options.baseline == "glm" else table * expected
        draws = self._random(period).integers(len(table), size=options.simulations)
        reached = advance_simulated(self._state_rows(regions, "charts", len(draws), np.float32), step, table, draws)
        simulated, smallest = (1 + reached) / (1 + len(draws)), 1 / (1 + len(draws))
        # Where no training count is above the allowance, no simulated chart ever leaves 0, and any rise would alarm.
        simulated = np.where(table.max(axis=0) > allowance, simulated, np.maximum(simulated, exact))
        return step, np.where((simulated == smallest) & (smallest > needed), np.minimum(exact, smallest), simulated)

    def _cap(self, regions: RegionMap, decay: Floats, needed: float) -> Floats:
        """Return the highest value of each chart. The automatic cap just lets it reach the p-value `needed`."""
        options = self.options
        if options.cap != "auto":
            return np.full(len(decay), (options.cap or np.inf) / np.log(options.shift))
        # An outbreak in one region shows in every pool that holds it, and they pass the correction together.
        together = 1 if options.fdr == "bonferroni" else regions.pooled(np.ones(len(decay)))
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(needed * together) / decay)

    def _simulates(self, regions: RegionMap) -> bool:
        return self.options.null == "bootstrap" and self.options.simulations * len(regions.columns) <= MAX_CHARTS

    def _floored(self, pooled_expected: Floats) -> Floats:
        """Put a floor under the expected counts, because a fitted season can fall so low that any case would alarm."""
        return pooled_expected.clip(MIN_EXPECTED if self.options.baseline == "glm" else 1e-300)

    def _random(self, period: int) -> "np.random.Generator":
        """Return a generator that depends only on the seed and the period. Training passes the period negated."""
        return np.random.default_rng([self.options.seed, abs(period), period < 0])

    def _state_rows(self, regions: RegionMap, name: str, width: int, dtype: type) -> NDArray[Any]:
        """Return an array of the state that has one row for each region of the map. New rows start as zeros."""
        key = f"{name} {regions.columns[0]}"
        array = self.state.get(key, np.zeros((0, width), dtype=dtype))
        if new := len(regions.columns) - len(array):
            array = self.state[key] = np.pad(array, ((0, new), (0, 0)))
        return array
