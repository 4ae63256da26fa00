"""Turn the cylinders that a scan has found into the clusters that are published."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec

from stream_detect.methods.scan.clusters import Cylinder
from stream_detect.methods.scan.null_models import NullModel
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.scan.p_values import PValues
from stream_detect.methods.scan.region_map import ScanMap
from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.cluster import Cluster, ClusterMember

_FACTOR_FOR_A_POINT = 365 / 7


@dataclass
class ScanResult:
    """What the scan of one condition found at one close.

    Attributes:
        expected: The expected count of each region that was assessed, in the period that closes.
        reasons: Why each of the other regions of the map was not assessed.
        members: Each region's part of the strongest of the `clusters` that hold it.
    """

    expected: dict[str, float] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    members: dict[str, ClusterMember] = field(default_factory=dict)
    clusters: list[Cluster] = field(default_factory=list)
    cases_left_out: int = 0


@dataclass(frozen=True)
class ClusterLister:
    """Lists the most likely cluster of a condition in a period, and any other that is an alarm."""

    options: ScanOptions
    calendar: Calendar
    region_map: ScanMap
    condition: str
    period: int

    def add(self, found: Iterable[tuple[Cylinder, PValues]], model: NullModel, result: ScanResult) -> None:
        """Add the clusters and their members to the result. A region with no known count in the window is no member."""
        largest_p_value = self.calendar.period_days / self.options.min_recurrence_days
        least, recent_periods = self.options.min_cases
        last, codes = self.period - self.options.lag_periods, self.region_map.codes
        for rank, (cylinder, p_values) in enumerate(found, 1):
            if rank > 1 and min(p_values) > largest_p_value:
                break  # The clusters that follow are weaker still.
            window = cylinder.window
            regions = cylinder.regions[model.known[-window:, cylinder.regions].any(axis=0)]
            is_alarm = p_values.chosen <= largest_p_value and model.cases[-recent_periods:, regions].sum() >= least
            if rank > 1 and not is_alarm:
                continue
            cases, expected = (table[-window:, regions].sum(axis=0) for table in (model.cases, model.expected))
            label = self.calendar.label(self.period)
            name = msgspec.json.encode([self.options.label, self.condition, label, rank])
            cluster = Cluster(
                id=hashlib.blake2b(name, digest_size=16).hexdigest(),
                method=self.options.label,
                condition=self.condition,
                date=self.calendar.first_date(self.period),
                period=label,
                rank=rank,
                centre=codes[cylinder.centre],
                regions=[codes[region] for region in regions.tolist()],
                radius_km=self.region_map.radius_km(cylinder.centre, regions),
                start=self.calendar.first_date(last + 1 - window),
                end=self.calendar.last_date(last),
                count=int(cases.sum()),
                expected=float(expected.sum()),
                statistic=cylinder.statistic,
                p_value=p_values.chosen,
                p_monte_carlo=p_values.monte_carlo,
                p_gumbel=p_values.gumbel,
                recurrence_days=self.calendar.period_days / p_values.chosen,
                status="alarm" if is_alarm else "ok",
                cases_left_out=result.cases_left_out,
            )
            result.clusters.append(cluster)
            for code, own, its_expected in zip(cluster.regions, cases.tolist(), expected.tolist(), strict=True):
                if code not in result.members or result.members[code].cluster.status != "alarm":
                    result.members[code] = ClusterMember(cluster, last, window, int(own), its_expected)


def score_of(cluster: Cluster, options: ScanOptions) -> float:
    """Return 1 at the threshold, plus 1 for each time that the recurrence interval is 52 times as long as that.

    As with other methods, the score is 0 if `min_cases` has kept the cluster from being an alarm.
    """
    score = 1 + math.log(cluster.recurrence_days / options.min_recurrence_days, _FACTOR_FOR_A_POINT)
    return max(score, 0.0) if cluster.status == "alarm" or score < 1 else 0.0
