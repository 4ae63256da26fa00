"""What a detector says about a series in a period."""

import datetime as dt
import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from stream_detect.model.calendar import Calendar
from stream_detect.model.series import SeriesKey

FIGURES = ("count", "expected", "upper", "excess", "score", "statistic", "p_value", "q_value")
STATUSES = ("ok", "alarm", "not_assessed")
OK, ALARM, NOT_ASSESSED = range(3)


class Alarm(Struct):
    """An assessment whose status is `alarm`. Each configured stratum adds one text field, under its name."""

    id: Annotated[str, Meta(description="The same for every delivery of one detector, series and period.")]
    method: Annotated[str, Meta(description="The detector's name.")]
    condition: str
    region: Annotated[str, Meta(description="`*` is the total over all regions.")]
    date: Annotated[dt.date, Meta(description="The period's first day.")]
    period: Annotated[str, Meta(description="`2011-W45`, or the day.")]
    count: int | None
    expected: float | None
    upper: Annotated[float | None, Meta(description="The threshold: a count above it alarms.")]
    excess: Annotated[float | None, Meta(description="The count less the expected count.")]
    score: Annotated[float | None, Meta(description="1 at the threshold. Rank one method's alarms by it.")]
    statistic: float | None
    p_value: float | None
    q_value: float | None
    status: Literal["alarm"]
    reason: Annotated[str | None, Meta(description="A caveat, such as an incomplete total.")]


class EarlyAlarm(Alarm):
    """An alarm before its period has closed. It has the `id` that the close gives the same alarm."""

    status: Annotated[  # type: ignore[assignment]
        Literal["provisional", "confirmed", "withdrawn"],
        Meta(description="The close follows each `provisional` with one of the others, and the final figures."),
    ]
    episode: Annotated[str | None, Meta(description="The id of its episode. A muted series has none.")]


def columns(strata: Sequence[str]) -> list[str]:
    """The fields of an assessment, in order."""
    return ["method", "condition", "region", *strata, "date", "period", *FIGURES, "status", "reason"]


def alarm_id(method: str, series: SeriesKey, period: str) -> str:
    content = msgspec.json.encode([method, series.condition, series.region, *series.strata, period])
    return hashlib.blake2b(content, digest_size=16).hexdigest()


@dataclass(frozen=True)
class Assessments:
    """One detector's assessments of one period, one element a series."""

    method: str
    period: int
    series: Sequence[SeriesKey]
    figures: dict[str, NDArray[np.float64]]  # every name in FIGURES; NaN is an empty field
    status: NDArray[np.int8]
    reason: NDArray[np.object_]  # text, or None
    backlogs: Mapping[int, str] = field(default_factory=dict)  # by index, for the alarms that rest on one
    span: int = 1  # a count is the total of so many periods, ending with this one
    earlier: Sequence["Assessments"] = ()  # of earlier periods, the series that late reports have now put in alarm

    def figure(self, name: str, index: int) -> float | None:
        return value if math.isfinite(value := float(self.figures[name][index])) else None

    def alarms(self, calendar: Calendar, strata: Sequence[str]) -> list[dict[str, Any]]:
        """The alarm events, those of `earlier` too, ready for JSON."""
        events = [event for block in self.earlier for event in block.alarms(calendar, strata)]
        indices = sorted(np.flatnonzero(self.status == ALARM).tolist(), key=self.series.__getitem__)
        return events + self.records(indices, calendar, strata)

    def records(self, indices: Iterable[int], calendar: Calendar, strata: Sequence[str]) -> list[dict[str, Any]]:
        """These assessments, each with the id that its alarm has."""
        label, date = calendar.label(self.period), calendar.first_date(self.period).isoformat()
        events = []
        for index in indices:
            key = self.series[index]
            count, *others = (self.figure(name, index) for name in FIGURES)
            values = [
                *(self.method, key.condition, key.region, *key.strata, date, label),
                *(None if count is None else int(count), *others, STATUSES[self.status[index]], self.reason[index]),
            ]
            events.append({"id": alarm_id(self.method, key, label), **dict(zip(columns(strata), values, strict=True))})
        return events
