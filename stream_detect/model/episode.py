"""An episode: the alarms that belong together, and what people have done about them."""

import datetime as dt
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

Severity = Literal["low", "medium", "high", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
Status = Literal["open", "acknowledged", "closed", "resolved"]
Verdict = Literal["outbreak", "false_alarm"]
Change = Literal["opened", "escalated", "confirmed", "withdrawn", "acknowledged", "closed", "merged", "resolved"]

MAX_NAME_LENGTH = 200
MAX_NOTE_LENGTH = 2000
MAX_ACTIONS = 50  # on one episode

Period = Annotated[str, Meta(description="`2011-W45`, or the day.")]


def at_least(severity: Severity, floor: Severity) -> bool:
    return SEVERITIES.index(severity) >= SEVERITIES.index(floor)


class EpisodeSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """How alarms become episodes, and which of those wake somebody."""

    page_at: Annotated[Severity, Meta(description="The severity at which an episode pages.")] = "high"
    quiet_periods: Annotated[
        Annotated[int, Meta(ge=1, le=366)] | None,
        Meta(description="Periods without an alarm after which an episode resolves. By default, 3 weeks or 7 days."),
    ] = None
    early_alarms: Annotated[
        bool, Meta(description="Raise a provisional alarm as soon as the open period's count crosses its threshold.")
    ] = True


class Signal(Struct, frozen=True):
    """One series in alarm in one period, by all of the methods that say so."""

    region: Annotated[str, Meta(description="`*` is the total over all regions.")]
    strata: dict[str, str]
    period: Period
    date: Annotated[dt.date, Meta(description="The period's first day.")]
    count: int
    expected: Annotated[float | None, Meta(description="By the method with the highest score, as is `upper`.")]
    upper: float | None
    score: Annotated[float, Meta(description="The highest of the methods' scores; 1 is the threshold.")]
    methods: list[str]
    provisional: Annotated[bool, Meta(description="The period is still open.")] = False
    backlog: Annotated[str | None, Meta(description="Says so if the alarm rests on one source's backlog.")] = None
    span: Annotated[int, Meta(description="The count is the total of so many periods, ending with `period`.")] = 1

    @property
    def excess(self) -> float:
        return self.count - (self.expected or 0.0)


class Action(Struct, frozen=True):
    """What a person did to an episode. `outbreak` and `false_alarm` close it."""

    kind: Literal["acknowledged", "outbreak", "false_alarm"]
    by: Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
    at: dt.datetime
    note: Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)] = ""


class Mute(Struct, frozen=True):
    """Keeps the alarms of a series and its parts out of episodes, up to and including the period that holds `until`."""

    condition: str
    region: str
    strata: dict[str, str]
    until: Annotated[dt.date | None, Meta(description="`null` lifts the series' earlier mute.")]
    by: Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
    at: dt.datetime
    note: Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)] = ""


class Episode(Struct, frozen=True, kw_only=True):
    """Alarms of one condition, close in time and place."""

    id: str
    revision: Annotated[int, Meta(description="Rises with each event of this episode.")]
    condition: str
    status: Annotated[
        Status,
        Meta(description="A person has `closed` it, or it has `resolved`: gone quiet, been withdrawn or merged."),
    ]
    severity: Severity
    grounds: Annotated[list[str], Meta(description="What the severity rests on, in plain words.")]
    opened: Period
    opened_date: Annotated[dt.date, Meta(description="The first day of `opened`.")]
    last_alarm: Period
    resolved: Period | None
    paged: Annotated[Period | None, Meta(description="The period in which it first paged.")]
    provisional: Annotated[bool, Meta(description="It includes early alarms that no close has confirmed yet.")]
    regions: Annotated[list[str], Meta(description="Those in alarm, totals too, by their evidence. At most 2,000.")]
    region_count: Annotated[int, Meta(description="The regions in alarm, not counting `*`.")]
    methods: list[str]
    cases: Annotated[int, Meta(description="In the series and periods in alarm, no case counted twice.")]
    expected: Annotated[float, Meta(description="In the same series and periods.")]
    evidence: Annotated[float, Meta(description="The largest sum of one series' scores.")]
    peak: Annotated[Signal, Meta(description="The alarm with the largest excess.")]
    latest: Annotated[Signal, Meta(description="Likewise, in the last period with an alarm.")]
    verdict: Verdict | None
    actions: list[Action]
    merged_into: Annotated[str | None, Meta(description="The id of the episode that took this one in.")]


class EpisodeEvent(Struct, frozen=True):
    """A change to an episode, with the episode as it now stands."""

    id: Annotated[str, Meta(description="The episode's id and revision. The same for every delivery.")]
    change: Change
    page: Annotated[
        bool,
        Meta(description="Wake somebody. True once an episode, and again only if one closed as a false alarm grows."),
    ]
    period: Annotated[str, Meta(description="The period that was being assessed, or else the last one that was.")]
    date: Annotated[dt.date, Meta(description="That period's first day.")]
    episode: Episode
