"""Define the JSON that the API takes and returns. The bulletin holds the same records.

The OpenAPI document is made from these classes, so their docstrings and descriptions are published.
"""

import datetime as dt
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from stream_detect.model.calendar import PeriodLabel
from stream_detect.model.episode import MAX_NAME_LENGTH, MAX_NOTE_LENGTH, ActionKind, Episode, Mute
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.findings.ranking import Ranked

Figures = list[float | None]
TypedName = Annotated[
    Annotated[str, Meta(max_length=MAX_NAME_LENGTH, pattern=r"\S")] | None,
    Meta(description="Who makes the change. The shared token needs it, and an authenticated name takes its place."),
]
Note = Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)]
ConditionShown = Annotated[str | None, Meta(description="`null` means all conditions.")]


class SeriesFields(Struct, frozen=True):
    """These fields name a series. A region or a stratum of `*` is the total."""

    condition: str
    region: str
    strata: dict[str, str]


class Codes(Struct, frozen=True):
    """This lists the conditions, regions and strata that the monitor's series are made of."""

    unit: Annotated[Literal["week", "day"], Meta(description="The length of a period.")]
    conditions: list[str]
    regions: Annotated[dict[str, str | None], Meta(description="Each region's code, with its name if it has one.")]
    strata: Annotated[dict[str, list[str]], Meta(description="The values of each stratum.")]
    parents: Annotated[dict[str, str], Meta(description="The parent of each region that has one.")] = {}
    timezone: Annotated[str, Meta(description="The monitor's time zone.")] = "UTC"
    has_map: Annotated[bool, Meta(description="Whether any region has an outline or a position.")] = False


class MethodOutcome(Struct, frozen=True):
    """This counts the series to which one detector gave each status at the last close."""

    method: str
    ok: int
    alarm: int
    not_assessed: int
    reason: Annotated[str | None, Meta(description="The commonest reason why a series was not assessed.")]


class ProvisionalAlarm(SeriesFields, frozen=True, kw_only=True):
    """This is an early alarm, in a period that is still open."""

    method: str
    period: PeriodLabel
    date: dt.date
    count: int
    expected: float | None
    upper: float | None
    score: float | None
    reason: Annotated[str | None, Meta(description="A caveat, such as a backlog.")]


class Situation(Struct, frozen=True, kw_only=True):
    """This is what the overview shows: the open episodes, and everything that could be hiding an outbreak."""

    period: Annotated[PeriodLabel | None, Meta(description="The last period that was closed.")]
    date: dt.date | None
    episodes: Annotated[list[Episode], Meta(description="Up to 200 unresolved episodes, the most urgent first.")]
    episode_count: int
    closed_count: Annotated[int, Meta(description="This many of the unresolved episodes have a verdict.")]
    early_alarms: Annotated[list[ProvisionalAlarm], Meta(description="The 200 early alarms with the highest scores.")]
    ranking: Annotated[list[Ranked], Meta(description="The 200 highest scores of the last close, alarms first.")]
    methods: list[MethodOutcome]
    dropped_sources: list[FeedEvent]
    problems: Annotated[list[str], Meta(description="Reasons why this answer may be out of date or incomplete.")]
    healthy: Annotated[bool | None, Meta(description="It is as in `status`. A bulletin has `null` here.")] = None


class EpisodeSeries(Struct, frozen=True):
    """This is one of the series whose alarms make up an episode."""

    region: str
    strata: dict[str, str]
    periods: Annotated[list[PeriodLabel], Meta(description="The periods in which the series was in alarm.")]
    evidence: Annotated[float, Meta(description="The sum of the series' scores.")]


class EpisodeView(Struct, frozen=True):
    """This holds an episode and the series in it."""

    episode: Episode
    periods: Annotated[list[PeriodLabel], Meta(description="Every period from the episode's first alarm to its last.")]
    series: Annotated[list[EpisodeSeries], Meta(description="The 50 series with the most evidence.")]
    series_count: int
    confirmed_excess: Annotated[
        int, Meta(description="A verdict keeps this many of the episode's cases out of the baselines.")
    ] = 0


class LateAlarm(Struct, frozen=True):
    """This is an alarm that late reports raised after its period had closed."""

    period: PeriodLabel
    raised: Annotated[PeriodLabel, Meta(description="The period whose close raised the alarm.")]
    count: float | None
    expected: float | None
    upper: float | None
    score: float | None
    statistic: float | None
    p_value: float | None
    q_value: float | None
    reason: str | None
    denominator: float | None = None


class DetectorAssessments(Struct, frozen=True, kw_only=True):
    """This holds one detector's assessments of a series. Each list but `late_alarms` has one element a period."""

    method: Annotated[str, Meta(description="The detector's name.")]
    kind: Annotated[str, Meta(description="The detector's method, as the settings name it.")]
    span: Annotated[int, Meta(description="Each `count` is the total of this many periods.")]
    min_cases: Annotated[tuple[int, int], Meta(description="`[5, 4]` means that an alarm needs 5 cases in 4 spans.")]
    status: Annotated[
        list[Literal["ok", "alarm", "not_assessed"] | None],
        Meta(description="This is `null` before monitoring began, or before the series existed."),
    ]
    reason: list[str | None]
    backlog: Annotated[list[str | None], Meta(description="A warning, if the alarm rests on one source's backlog.")]
    count: Figures
    expected: Figures
    upper: Figures
    score: Figures
    statistic: Figures
    p_value: Figures
    q_value: Figures
    late_alarms: list[LateAlarm]
    denominator: Annotated[Figures | None, Meta(description="It is `null` unless the detector watches the share.")] = (
        None
    )


class NowcastEstimate(Struct, frozen=True):
    """This estimates what the count of a period will be when all its reports have come."""

    period: PeriodLabel
    so_far: float
    share: Annotated[float, Meta(description="The share of a period's cases that is usually known by now.")]
    estimate: float | None
    low: Annotated[float | None, Meta(description="`low` and `high` are the ends of the 90% interval.")]
    high: float | None


class OpenPeriod(Struct, frozen=True):
    """This counts the cases so far of a period that has not closed."""

    period: PeriodLabel
    date: dt.date
    count: float | None


class SeriesView(SeriesFields, frozen=True, kw_only=True):
    """This holds the counts and the assessments of a series over time."""

    periods: list[PeriodLabel]
    dates: Annotated[list[dt.date], Meta(description="The first day of each period.")]
    count: Annotated[Figures, Meta(description="The cases that were reported by the period's deadline.")]
    known: Annotated[Figures, Meta(description="The cases known now, or `null` if a part of the count is missing.")]
    tracks: Annotated[list[DetectorAssessments], Meta(description="One for each detector that watches the series.")]
    early_alarms: list[ProvisionalAlarm] = []
    open_periods: Annotated[list[OpenPeriod], Meta(description="The periods after `periods` that have reports.")] = []
    nowcast: list[NowcastEstimate] = []
    nowcast_reason: Annotated[str | None, Meta(description="Why there is no nowcast, though reports are late.")] = None


class BreakdownPart(Struct, frozen=True):
    """This counts the cases of one region, stratum value or source in some periods, as they are known now."""

    value: str
    count: int
    usual: Annotated[float | None, Meta(description="The part's mean for so many periods, over the 26 before.")]
    alarm: Annotated[bool, Meta(description="Whether the part's own series was in alarm. A source has no series.")]
    incomplete: Annotated[bool, Meta(description="Whether a count is missing.")]


class Breakdown(Struct, frozen=True):
    """This divides the cases of a period or an episode by region, by source or by one stratum."""

    by: Annotated[str, Meta(description="`region`, `source` or the name of a stratum.")]
    parts: Annotated[list[BreakdownPart], Meta(description="The 20 parts with the most cases.")]
    others: Annotated[int, Meta(description="The number of parts that were left out.")]
    other_cases: int


class ReturnLevelPoint(Struct, frozen=True):
    """The count that is reached once in `weeks` weeks is at most `upper`."""

    weeks: int
    upper: float
    band_low: Annotated[float, Meta(description="`band_low` and `band_high` are the ends of the 95% band of `upper`.")]
    band_high: float


class ReturnLevels(Struct, frozen=True):
    """This says how rare each count is for the season. If that cannot be worked out, `reason` says why."""

    reason: str | None = None
    sample: Annotated[list[float], Meta(description="The counts of the same season in earlier years, sorted.")] = []
    levels: list[ReturnLevelPoint] = []


class PeriodView(SeriesFields, frozen=True, kw_only=True):
    """This describes one closed period of a series."""

    period: PeriodLabel
    splits: list[Breakdown]
    return_levels: ReturnLevels


class RegionShape(Struct, frozen=True):
    """This is one region on the map. `x` and `y` give a point inside it."""

    region: str
    path: Annotated[str | None, Meta(description="The outline as an SVG path, or `null` if the region is a point.")]
    x: int
    y: int


class MapOutlines(Struct, frozen=True):
    """This is the drawing that all maps share. It has no regions if the monitor has no boundaries and no positions."""

    width: int
    height: int
    credit: Annotated[str | None, Meta(description="Show this text beside every map.")]
    regions: list[RegionShape]


class MapCluster(Struct, frozen=True):
    """This is a group of regions that raised an alarm together: a scan's cluster, or a local rise."""

    method: str
    regions: list[str]
    description: str


class RegionMap(Struct, frozen=True, kw_only=True):
    """This holds a condition's cases from `first` to `period`, in the order of the regions of the outlines."""

    condition: str
    first: PeriodLabel
    period: PeriodLabel
    date: Annotated[dt.date, Meta(description="The first day of `period`.")]
    is_open: Annotated[bool, Meta(description="Whether `period` is still open, so that its counts may grow.")]
    previous: Annotated[PeriodLabel | None, Meta(description="`previous` and `next` are the periods beside it.")]
    next: PeriodLabel | None
    count: Annotated[Figures, Meta(description="The cases known now, or `null` if the count is missing.")]
    expected: Figures
    status: Annotated[list[str], Meta(description="`ok`, `alarm`, `not_assessed`, or `open` before the close.")]
    incomplete: Annotated[list[str], Meta(description="In these regions, a part of the count is missing.")]
    elsewhere: Annotated[int, Meta(description="This many cases lie in no region on the map.")]
    clusters: list[MapCluster]
    scans_skipped: Annotated[bool, Meta(description="The period is too old for its scans to be repeated.")]


class UnassessedRegions(Struct, frozen=True):
    """This lists the regions on the map that no detector could assess for some condition at the last close."""

    regions: list[str]
    unchecked: Annotated[list[str], Meta(description="These conditions are not in memory, and were not looked at.")]


class EarlierYear(Struct, frozen=True):
    """This holds the counts of the same periods in an earlier year."""

    year: int
    count: Figures


class EpisodeCurve(Struct, frozen=True, kw_only=True):
    """This holds the cases of an episode's place over time, as they are known now."""

    periods: list[PeriodLabel]
    dates: list[dt.date]
    closed: Annotated[int, Meta(description="This many of the periods have closed. The others are still open.")]
    count: Figures
    expected: Annotated[Figures, Meta(description="An open period takes it from the last week that has closed.")]
    earlier: list[EarlierYear]


class ExplainingSeries(SeriesFields, frozen=True, kw_only=True):
    """This is a series that holds a large part of an episode's excess."""

    count: int
    expected: float | None
    alarms: Annotated[list[PeriodLabel], Meta(description="The periods in which the series was in alarm.")]


class EpisodeDetails(Struct, frozen=True, kw_only=True):
    """This describes the cases in an episode's place in all periods from `first` to `last`, as they are known now."""

    id: str
    place: list[str]
    first: PeriodLabel
    first_date: dt.date
    last: PeriodLabel
    count: int
    expected: float | None
    curve: EpisodeCurve
    splits: list[Breakdown]
    series: Annotated[list[ExplainingSeries], Meta(description="Up to 6 series that share no case.")]
    map: RegionMap | None


class AlarmGridRow(SeriesFields, frozen=True, kw_only=True):
    """This shows when one series was in alarm. `cells` has one character for each period.

    `1` to `9` is the number of detectors in alarm, and `.` means no alarm. `~` means no alarm, but that some detectors
    could not run. `-` means that none could run, and a space means that none was watching.
    """

    cells: str


class AlarmGrid(Struct, frozen=True, kw_only=True):
    """This shows the alarms of many series over time."""

    condition: ConditionShown
    periods: list[PeriodLabel]
    dates: list[dt.date]
    rows: Annotated[list[AlarmGridRow], Meta(description="The 100 series with the most recent alarms.")]
    series_count: int


class UnassessedSeries(SeriesFields, frozen=True, kw_only=True):
    """This is a series that a detector could not assess, or that no detector watches."""

    reasons: Annotated[dict[str, str], Meta(description="The reason of each detector that could not assess it.")]
    assessed_by: Annotated[list[str], Meta(description="The detectors that did assess it.")]


class UnassessedList(Struct, frozen=True, kw_only=True):
    """This lists the series that were not fully assessed at the last close."""

    condition: ConditionShown
    period: PeriodLabel
    series: Annotated[list[UnassessedSeries], Meta(description="Up to 200. Those that nothing assessed come first.")]
    series_count: int


class MuteList(Struct, frozen=True):
    """This lists the mutes that are in force, and the latest changes to mutes."""

    standing: Annotated[list[Mute], Meta(description="The mutes that cover a period that has not closed yet.")]
    history: Annotated[list[Mute], Meta(description="The last 200 mutes that were set or lifted, the latest first.")]


class ActionRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """This acknowledges an episode, adds a note, or gives a verdict, which closes it. `reopened` takes that back."""

    kind: ActionKind
    by: TypedName = None
    note: Note = ""
    revision: Annotated[
        int | None, Meta(description="If this is given and the episode has another revision, the answer is 409.")
    ] = None


class SavedEpisode(Episode, frozen=True, kw_only=True):
    """This is an episode after an action. A `warning` says that a failover of Redis could still undo the action."""

    warning: str | UnsetType = UNSET


class SavedMute(Mute, frozen=True, kw_only=True):
    """This is a mute as it was stored. A `warning` says that a failover of Redis could still undo it."""

    warning: str | UnsetType = UNSET


class MuteRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """This sets or lifts the mute of a series. A region or a stratum that is left out is `*`, the total."""

    condition: str
    region: str = "*"
    strata: dict[str, str] = {}
    until: Annotated[dt.date | None, Meta(description="A date in the last muted period, or `null` to lift the mute.")]
    by: TypedName = None
    note: Note = ""


class ErrorResponse(Struct, frozen=True):
    """This says why a request failed."""

    error: str
