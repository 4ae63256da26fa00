"""A cluster in space and time, as the scan publishes it."""

import datetime as dt
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from stream_detect.model.calendar import FirstDay, PeriodLabel

_DAYS_IN_A_YEAR = 365.25
_MOST_YEARS_NAMED = 1_000_000


class Cluster(Struct, frozen=True, kw_only=True):
    """A group of nearby regions that has had more cases than expected in the last few periods."""

    id: Annotated[str, Meta(description="Every delivery of one detector, condition, period and rank has the same id.")]
    method: Annotated[str, Meta(description="This is the name of the detector.")]
    condition: str
    date: FirstDay
    period: PeriodLabel
    rank: Annotated[int, Meta(description="The most likely cluster of the period has the rank 1.")]
    centre: str
    regions: Annotated[list[str], Meta(description="These are its members, the nearest to the centre first.")]
    radius_km: Annotated[float | None, Meta(description="The radius is `null` if the regions have no positions.")]
    start: Annotated[dt.date, Meta(description="This is the first day of the cluster.")]
    end: Annotated[dt.date, Meta(description="The last day is that of `period`, unless `lag_periods` is set.")]
    count: Annotated[int, Meta(description="Its regions had this many cases from `start` to `end`.")]
    expected: float
    statistic: Annotated[float, Meta(description="This is the log likelihood ratio.")]
    p_value: Annotated[float, Meta(description="This is one of the next two, as the option `p_value` chooses.")]
    p_monte_carlo: float
    p_gumbel: float
    recurrence_days: Annotated[float, Meta(description="Chance gives as strong a cluster once in this many days.")]
    status: Literal["alarm", "ok"]
    cases_left_out: Annotated[int, Meta(description="This many cases of the study period could not be scanned.")]

    @property
    def recurrence(self) -> str:
        """The recurrence interval in words, such as "120 days" or "35 years"."""
        years = self.recurrence_days / _DAYS_IN_A_YEAR
        if years > _MOST_YEARS_NAMED:
            return "over a million years"
        return f"{years:,.0f} years" if years >= 2 else f"{self.recurrence_days:,.0f} days"

    @property
    def description(self) -> str:
        """The cluster's size, days, cases and recurrence interval in words."""
        regions = f"{len(self.regions):,} region{'s' * (len(self.regions) != 1)}"
        days = f"on {self.start}" if self.start == self.end else f"from {self.start} to {self.end}"
        return (
            f"{regions} had {self.count:,} cases against {self.expected:,.1f} expected {days}, "
            f"with a recurrence interval of {self.recurrence}"
        )


class ClusterMember(NamedTuple):
    """One region's part of a cluster: its cases and its expected count in the `span` periods up to `last`."""

    cluster: Cluster
    last: int
    span: int
    cases: int
    expected: float
