"""What the API takes and gives. The report holds the same records, and the OpenAPI document is made from them."""

import datetime as dt
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import MAX_NAME_LENGTH, MAX_NOTE_LENGTH, Episode, Mute, Period
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.ranking import Ranked

Figures = list[float | None]
Name = Annotated[str, Meta(max_length=MAX_NAME_LENGTH, pattern=r"\S", description="Who does it.")]
Note = Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)]


class Series(Struct, frozen=True):
    """`*` marks a total."""

    condition: str
    region: str
    strata: dict[str, str]


class Codes(Struct, frozen=True):
    """What the series are made of."""

    unit: Literal["week", "day"]
    conditions: list[str]
    regions: Annotated[dict[str, str | None], Meta(description="Each code, with its name if it has one.")]
    strata: Annotated[dict[str, list[str]], Meta(description="Each stratum's values.")]


class MethodOutcome(Struct, frozen=True):
    """The number of series with each status, for one detector at the last close."""

    method: str
    ok: int
    alarm: int
    not_assessed: int
    reason: Annotated[str | None, Meta(description="The commonest among the series that were not assessed.")]


class Provisional(Series, frozen=True, kw_only=True):
    """An early alarm, in a period that is still open."""

    method: str
    period: Period
    date: dt.date
    count: int
    expected: float | None
    upper: float | None
    score: float | None
    reason: Annotated[str | None, Meta(description="A caveat, such as a backlog.")]


class Situation(Struct, frozen=True, kw_only=True):
    """Where the monitor stands."""

    period: Annotated[Period | None, Meta(description="The last that was closed.")]
    date: dt.date | None
    episodes: Annotated[list[Episode], Meta(description="The first 200 that have not resolved, the most urgent first.")]
    episode_count: int
    early_alarms: Annotated[list[Provisional], Meta(description="The 200 with the highest scores.")]
    ranking: Annotated[list[Ranked], Meta(description="The 200 highest scores of the last close, alarms first.")]
    methods: list[MethodOutcome]
    dropped_sources: list[FeedEvent]
    problems: Annotated[list[str], Meta(description="Why this picture may be out of date or incomplete.")]


class Alarmed(Struct, frozen=True):
    """A series of an episode."""

    region: str
    strata: dict[str, str]
    periods: Annotated[list[Period], Meta(description="Those in alarm.")]
    evidence: Annotated[float, Meta(description="The sum of its scores.")]


class EpisodeView(Struct, frozen=True):
    """An episode, and the series in it."""

    episode: Episode
    periods: Annotated[list[Period], Meta(description="From its first alarm to its last.")]
    series: Annotated[list[Alarmed], Meta(description="The 50 with the most evidence.")]
    series_count: int


class LateAlarm(Struct, frozen=True):
    """An alarm that late reports raised after its period had closed."""

    period: Period
    raised: Annotated[Period, Meta(description="The period whose close raised it.")]
    count: float | None
    expected: float | None
    upper: float | None
    score: float | None
    statistic: float | None
    p_value: float | None
    q_value: float | None
    reason: str | None


class Track(Struct, frozen=True, kw_only=True):
    """One detector's assessments of a series, one element for each of the series' `periods`."""

    method: Annotated[str, Meta(description="The detector's name.")]
    kind: Annotated[str, Meta(description="Its method, as the settings name it.")]
    span: Annotated[int, Meta(description="Each `count` is the total of so many periods.")]
    min_cases: Annotated[tuple[int, int], Meta(description="An alarm needs so many cases in so many spans.")]
    status: Annotated[
        list[Literal["ok", "alarm", "not_assessed"] | None],
        Meta(description="`null` before monitoring began, or before the series existed."),
    ]
    reason: list[str | None]
    backlog: Annotated[list[str | None], Meta(description="Says so if the alarm rests on one source's backlog.")]
    count: Figures
    expected: Figures
    upper: Figures
    score: Figures
    statistic: Figures
    p_value: Figures
    q_value: Figures
    late_alarms: list[LateAlarm]


class Estimate(Struct, frozen=True):
    """What the count of a period will be once its reports are all in."""

    period: Period
    so_far: float
    share: Annotated[float, Meta(description="The part of a period's cases that is usually known by now.")]
    estimate: float | None
    low: Annotated[float | None, Meta(description="With `high`, the 90% interval.")]
    high: float | None


class SeriesView(Series, frozen=True, kw_only=True):
    """A series over time."""

    periods: list[Period]
    dates: Annotated[list[dt.date], Meta(description="Each period's first day.")]
    count: Annotated[Figures, Meta(description="The cases that were reported by the period's deadline.")]
    known: Annotated[Figures, Meta(description="With later reports and corrections. `null` if a part is missing.")]
    tracks: list[Track]
    early_alarms: list[Provisional] = []
    nowcast: list[Estimate] = []
    nowcast_reason: Annotated[str | None, Meta(description="Why there is none, though reports may be late.")] = None


class Part(Struct, frozen=True):
    """The cases of one region, stratum or source, as known now."""

    value: str
    count: int
    usual: Annotated[float | None, Meta(description="Its mean over the 26 periods before.")]
    alarm: Annotated[bool, Meta(description="Its own series was in alarm. A source has none.")]
    incomplete: Annotated[bool, Meta(description="A count is missing.")]


class Split(Struct, frozen=True):
    by: Annotated[str, Meta(description="`region`, `source` or a stratum's name.")]
    parts: Annotated[list[Part], Meta(description="The 20 with the most cases.")]
    others: Annotated[int, Meta(description="The number of parts left out.")]
    other_cases: int


class Level(Struct, frozen=True):
    """The count that is reached once in so many weeks is at most `upper`."""

    weeks: int
    upper: float
    band_low: Annotated[float, Meta(description="With `band_high`, the 95% band of `upper`.")]
    band_high: float


class ReturnLevels(Struct, frozen=True):
    """How rare a count is for the season. With a `reason`, that cannot be said."""

    reason: str | None = None
    sample: Annotated[list[float], Meta(description="The counts of the same season in earlier years, sorted.")] = []
    levels: list[Level] = []


class PeriodView(Series, frozen=True, kw_only=True):
    """One closed period of a series."""

    period: Period
    splits: list[Split]
    return_levels: ReturnLevels


class GridRow(Series, frozen=True, kw_only=True):
    cells: Annotated[
        str,
        Meta(
            description="A character a period: `1` to `9` detectors in alarm, `.` none, `~` none but some could not "
            "run, `-` none could run, a space if it was not watched."
        ),
    ]


class Grid(Struct, frozen=True, kw_only=True):
    """Alarms, series against time."""

    condition: Annotated[str | None, Meta(description="`null` is all of them.")]
    periods: list[Period]
    dates: list[dt.date]
    rows: Annotated[list[GridRow], Meta(description="The 100 series with the most recent alarms.")]
    series_count: int


class Gap(Series, frozen=True, kw_only=True):
    """A series that a detector could not assess, or that none watches."""

    reasons: Annotated[dict[str, str], Meta(description="By the name of each detector that could not.")]
    assessed_by: Annotated[list[str], Meta(description="The detectors that could.")]


class Gaps(Struct, frozen=True, kw_only=True):
    """What the last close says too little about."""

    condition: Annotated[str | None, Meta(description="`null` is all of them.")]
    period: Period
    series: Annotated[list[Gap], Meta(description="The first 200, those that no detector assessed first.")]
    series_count: int


class Mutes(Struct, frozen=True):
    standing: Annotated[list[Mute], Meta(description="Those that cover a period that is yet to close.")]
    history: Annotated[list[Mute], Meta(description="The last 200 that were set or lifted, the latest first.")]


class ActionRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """`outbreak` and `false_alarm` close the episode."""

    kind: Literal["acknowledged", "outbreak", "false_alarm"]
    by: Name
    note: Note = ""


class MuteRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A region or a stratum that is left out is `*`."""

    condition: str
    region: str = "*"
    strata: dict[str, str] = {}
    until: Annotated[dt.date | None, Meta(description="`null` lifts the series' mute.")]
    by: Name
    note: Note = ""


class Failure(Struct, frozen=True):
    error: str
