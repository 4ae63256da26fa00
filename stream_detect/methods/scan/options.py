"""The options of `method = "scan"`."""

from typing import Annotated, Literal

from msgspec import Meta

from stream_detect.methods.scan.clusters import SecondaryRule
from stream_detect.methods.scan.p_values import PValueRule
from stream_detect.model.settings.monitor import DetectorSettings, MinCases

Periods = Annotated[int, Meta(ge=1, le=3660)]


class ScanOptions(DetectorSettings, frozen=True, tag="scan"):
    """The prospective space-time scan statistic looks for nearby regions that together have had too many cases."""

    min_cases: MinCases = (0, 1)
    model: Annotated[
        Literal["permutation", "poisson", "poisson_time_adjusted"],
        Meta(
            description="This says what is expected. `permutation` needs only the cases. `poisson` shares them out by "
            "population, and takes a season for a cluster. `poisson_time_adjusted` shares out each period's cases."
        ),
    ] = "permutation"
    study_periods: Annotated[
        Periods, Meta(description="The expected counts come from this many periods, the cluster's own included.")
    ] = 52
    min_periods: Annotated[Periods, Meta(description="A cluster lasts for at least this many periods.")] = 1
    max_periods: Annotated[Periods, Meta(description="A cluster lasts for at most this many periods.")] = 8
    max_share: Annotated[
        float, Meta(gt=0, le=0.5, description="A cluster's regions hold at most this share of the expected cases.")
    ] = 0.5
    max_km: Annotated[
        Annotated[float, Meta(ge=0, le=20_000)] | None,
        Meta(description="A cluster's radius is at most this many kilometres. By default there is no limit."),
    ] = None
    replications: Annotated[
        int, Meta(ge=99, le=99_999, description="The p-values rest on up to this many random data sets.")
    ] = 999
    p_value: Annotated[
        PValueRule,
        Meta(
            description="`monte_carlo` ranks the cluster among all replications, and `gumbel` fits a distribution to "
            "them. `default` is SaTScan's rule: it stops early for an ordinary cluster, takes the Gumbel p-value for "
            "one of the nine best ranks, and takes the rank otherwise."
        ),
    ] = "default"
    by_weekday: Annotated[
        bool,
        Meta(
            description="On days, allow for the day of the week. `permutation` then gives each region its own weekly "
            "pattern, and `poisson` gives the whole map one."
        ),
    ] = False
    adjust_for: Annotated[
        tuple[str, ...] | None,
        Meta(description="The expected counts allow for these strata. By default they allow for all of the strata."),
    ] = None
    lag_periods: Annotated[
        int, Meta(ge=0, le=366, description="The study period ends this many periods before the one that closes.")
    ] = 0
    secondary: Annotated[
        SecondaryRule,
        Meta(
            description="With `disjoint`, two clusters share no region. With `centre_outside` they may overlap, but "
            "neither holds the other's centre."
        ),
    ] = "disjoint"
    min_recurrence_days: Annotated[
        float,
        Meta(ge=1, le=1e12, description="A cluster is an alarm if chance gives one at most once in this many days."),
    ] = 365

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_periods > self.max_periods:
            raise ValueError(f"min_periods: {self.min_periods} is more than max_periods, which is {self.max_periods}")
        if self.max_periods >= self.study_periods:
            raise ValueError(f"max_periods: {self.max_periods} must be less than study_periods, {self.study_periods}")
        if self.by_weekday and self.model == "poisson_time_adjusted":
            raise ValueError("by_weekday: has no effect on a model that already adjusts for each day")

    @property
    def needs_population(self) -> bool:
        return self.model != "permutation"

    @property
    def needs_map(self) -> bool:
        return True
