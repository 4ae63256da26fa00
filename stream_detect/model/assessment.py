"""Assessments and alarms: what a detector says about a series in a period.

`Alarm` is the one list of an assessment's fields. The columns of the CSV files and of the DataFrame follow from it.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from stream_detect.model.calendar import Calendar, FirstDay, PeriodLabel
from stream_detect.model.findings.cluster import Cluster, ClusterMember
from stream_detect.model.findings.level_change import LevelChange
from stream_detect.model.findings.local_rise import LocalRise
from stream_detect.model.series import SeriesKey, SeriesList

STATUSES = ("ok", "alarm", "not_assessed")
OK, ALARM, NOT_ASSESSED = range(3)  # Arrays hold a status as its position in STATUSES.

# An alarm is evidence of an outbreak in its own series or `pooled` with others, or marks a week of a season, or says
# that a fixed rule is met.
AlarmKind = Literal["outbreak", "pooled", "season", "rule"]
# A season's alarm has the position of its intensity here, counted from 1, as its `statistic`.
INTENSITIES = ("low", "medium", "high", "very high")

RegionCode = Annotated[str, Meta(description="The region `*` is the total over all regions.")]


class Alarm(Struct):
    """An assessment whose status is `alarm`. Each configured stratum adds one text field, under its name."""

    id: Annotated[str, Meta(description="The id is the same for every delivery of one detector, series and period.")]
    method: Annotated[str, Meta(description="This is the name of the detector.")]
    condition: str
    region: RegionCode
    date: FirstDay
    period: PeriodLabel
    count: int | None
    expected: float | None
    upper: Annotated[float | None, Meta(description="A count above this threshold raises an alarm.")]
    excess: Annotated[float | None, Meta(description="The excess is the count minus the expected count.")]
    score: Annotated[float | None, Meta(description="The score is 1 at the threshold. It ranks one method's alarms.")]
    statistic: float | None
    p_value: float | None
    q_value: float | None
    status: Literal["alarm"]
    reason: Annotated[str | None, Meta(description="The reason gives a caveat, such as an incomplete total.")]


class EarlyAlarm(Alarm):
    """An alarm that is raised before its period has closed. The close gives the same alarm the same `id`."""

    status: Annotated[  # type: ignore[assignment]
        Literal["provisional", "confirmed", "withdrawn"],
        Meta(description="The close confirms or withdraws each `provisional` alarm, and gives its final figures."),
    ]
    episode: Annotated[str | None, Meta(description="This is the id of the alarm's episode. A muted series has none.")]


_FIELDS = Alarm.__struct_fields__
FIGURES = _FIELDS[_FIELDS.index("count") : _FIELDS.index("status")]  # These are the numeric fields.


def columns(strata: Sequence[str]) -> list[str]:
    """Return the columns of a table of assessments: the fields of `Alarm` without `id`, and one for each stratum.

    >>> columns(["sex"])[:7]
    ['method', 'condition', 'region', 'sex', 'date', 'period', 'count']
    """
    date = _FIELDS.index("date")
    return [*_FIELDS[1:date], *strata, *_FIELDS[date:]]


def assessment_record(strata: Sequence[str], codes: Iterable[Any], **fields: Any) -> dict[str, Any]:
    """Return an assessment as a dictionary with the keys of `columns`, in their order.

    The values may also be arrays, which gives the columns of a whole table.

    Args:
        strata: The names of the configured strata.
        codes: The series' condition and region, and then its value for each stratum.
        fields: All other columns, by name.
    """
    fields.update(zip(("condition", "region", *strata), codes, strict=True))
    return {name: fields[name] for name in columns(strata)}


def alarm_id(method: str, series: SeriesKey, period: str) -> str:
    """Return the id by which a consumer recognises an alarm that is delivered twice. `period` is a label."""
    return hashlib.blake2b(msgspec.json.encode([method, *series.codes, period]), digest_size=16).hexdigest()


def describe_share(count: float, expected: float | None, denominator: float) -> str:
    """Return the share that a count is of its denominator, in words.

    >>> describe_share(82, 40.6, 2000)
    '4.1% of 2,000, against 2.03% expected'
    """
    against = "" if expected is None else f", against {100 * expected / denominator:.3g}% expected"
    return f"{100 * count / denominator:.3g}% of {denominator:,.0f}{against}"


@dataclass(frozen=True)
class Assessments:
    """A block of assessments: all that one detector says about one period. Each array has one element a series.

    Attributes:
        method: The detector's name.
        figures: An array for each name in `FIGURES`. NaN stands for an empty field.
        status: `OK`, `ALARM` or `NOT_ASSESSED`.
        reason: A caveat, or why the series was not assessed, or None.
        backlogs: The explanation of each alarm that rests on a backlog, by the index of its series.
        span: The number of periods that each count covers, ending with `period`. It is 7 for a rolling week.
        earlier: Blocks for earlier periods, with the series that delayed reports have now put in alarm.
        clusters: What a scan found: the most likely cluster of each condition, and any others that are alarms.
        cluster_members: For each series that a cluster puts in alarm, its part of that cluster, by its index.
        cases_left_out: By condition, the cases of a scan's study period that lie in no region that it could scan.
        kind: What the alarms mean.
        late: The alarms are for a period that had already closed, and rest on cases that came late.
        rises: The local rise behind each alarm, by the index of its series. It says how rare the evidence is.
        level_changes: The lasting changes of level among the series.
        earlier_levels: For each alarm of a series that fell to a lower level in recent years, by its index, the factor
            by which the earlier level was higher than the present one.
        denominators: If the detector watches the share, each series' denominator, or NaN where it has none.
        rise_denominators: For each `pooled` alarm of such a detector, its denominator in all periods of its rise.
    """

    method: str
    period: int
    series: Sequence[SeriesKey]
    figures: dict[str, NDArray[np.float64]]
    status: NDArray[np.int8]
    reason: NDArray[np.object_]
    backlogs: Mapping[int, str] = field(default_factory=dict)
    span: int = 1
    earlier: Sequence["Assessments"] = ()
    clusters: Sequence[Cluster] = ()
    cluster_members: Mapping[int, ClusterMember] = field(default_factory=dict)
    cases_left_out: Mapping[str, int] = field(default_factory=dict)
    kind: AlarmKind = "outbreak"
    late: bool = False
    rises: Mapping[int, LocalRise] = field(default_factory=dict)
    level_changes: Sequence[LevelChange] = ()
    earlier_levels: Mapping[int, float] = field(default_factory=dict)
    denominators: NDArray[np.float64] | None = None
    rise_denominators: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def series_list(self) -> SeriesList:
        """The series, in the form that finds the index of each quickly."""
        return SeriesList.of(self.series)

    def figure(self, name: str, index: int) -> float | None:
        """Return one figure of one series, or None if it is empty or infinite."""
        return value if math.isfinite(value := float(self.figures[name][index])) else None

    def denominator(self, index: int) -> int | None:
        """Return the denominator of one series, or None if it has none or the detector watches counts."""
        return (
            None if self.denominators is None or np.isnan(self.denominators[index]) else int(self.denominators[index])
        )

    def alarm_indices(self) -> list[int]:
        """Return the indices of the series that are in alarm."""
        in_alarm: NDArray[np.bool_] = self.status == ALARM
        return in_alarm.nonzero()[0].tolist()

    def alarms(self, calendar: Calendar, strata: Sequence[str]) -> list[dict[str, Any]]:
        """Return the alarms as they are published, sorted by series. Those of `earlier` periods come first."""
        earlier = [alarm for block in self.earlier for alarm in block.alarms(calendar, strata)]
        return earlier + self.records(sorted(self.alarm_indices(), key=self.series.__getitem__), calendar, strata)

    def records(self, indices: Iterable[int], calendar: Calendar, strata: Sequence[str]) -> list[dict[str, Any]]:
        """Return the assessments of these series, ready for JSON. Each has the id that its alarm would have."""
        if not (indices := list(indices)):
            return []
        label, date = calendar.label(self.period), calendar.first_date(self.period).isoformat()
        shared = dict.fromkeys(["id", *columns(strata)]) | {"method": self.method, "date": date, "period": label}
        names, records = ("condition", "region", *strata, *FIGURES), []
        rows = np.column_stack([self.figures[name][indices] for name in FIGURES]).tolist()
        for index, row in zip(indices, rows, strict=True):
            key, status = self.series[index], STATUSES[self.status[index]]
            count, *others = [value if math.isfinite(value) else None for value in row]
            record = dict(shared, id=alarm_id(self.method, key, label), status=status, reason=self.reason[index])
            record.update(zip(names, [*key.codes, None if count is None else int(count), *others], strict=True))
            records.append(record)
        return records


def with_earlier(blocks: Iterable[Assessments]) -> list[Assessments]:
    """Return the blocks as one flat list, in which each is followed by its blocks for `earlier` periods."""
    return [each for block in blocks for each in (block, *block.earlier)]
