"""Episodes as they are published: the alarms that belong together, and what people have done about them.

The rules that make episodes are in `stream_detect.monitor.episodes`.
"""

import datetime as dt
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from stream_detect.model.assessment import RegionCode
from stream_detect.model.calendar import FirstDay, PeriodLabel
from stream_detect.model.findings.cluster import Cluster

Severity = Literal["low", "medium", "high", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
Status = Literal["open", "acknowledged", "closed", "resolved"]
Verdict = Literal["outbreak", "false_alarm"]
EpisodeKind = Literal["outbreak", "season", "new_level"]
Change = Literal[
    "opened", "escalated", "confirmed", "withdrawn", "acknowledged", "closed", "reopened", "noted", "merged", "resolved"
]
ActionKind = Literal["acknowledged", "outbreak", "false_alarm", "reopened", "note"]

MAX_NAME_LENGTH = 200
MAX_NOTE_LENGTH = 2000
MAX_ACTIONS = 50  # One episode takes at most this many actions, so that its events fit into a Kafka message.
RESERVED_ACTIONS = 10  # The last of those cannot be notes, so that notes never keep anybody from giving a verdict.

PersonName = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Note = Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)]
Authenticated = Annotated[
    bool, Meta(description="If true, `by` comes from a named token or from single sign-on. Otherwise it was typed.")
]


def at_least(severity: Severity, floor: Severity) -> bool:
    """Return whether a severity is as high as `floor`, or higher."""
    return SEVERITIES.index(severity) >= SEVERITIES.index(floor)


class EpisodeSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """These settings say how alarms become episodes, and which episodes page the person on call."""

    page_at: Annotated[Severity, Meta(description="An episode pages when it first reaches this severity.")] = "high"
    quiet_periods: Annotated[
        Annotated[int, Meta(ge=1, le=366)] | None,
        Meta(
            description="An episode resolves after this many periods with no alarm. The default is 3 weeks or 7 days."
        ),
    ] = None
    early_alarms: Annotated[
        bool, Meta(description="Workers raise an early alarm as soon as an open period's count crosses the threshold.")
    ] = True
    pages_a_year: Annotated[
        float,
        Meta(
            gt=0,
            le=10_000,
            description="An episode can be `high` only if its condition has had evidence as strong at most this often "
            "in a year, over its whole map. This is no quota: a quiet condition pages less, and an overwhelming "
            "outbreak always pages.",
        ),
    ] = 12.0


class Signal(Struct, frozen=True):
    """The alarms of one series in one period, taken together however many detectors raised them."""

    region: RegionCode
    strata: dict[str, str]
    period: PeriodLabel
    date: FirstDay
    count: int
    expected: Annotated[float | None, Meta(description="This and `upper` come from the method with the highest score.")]
    upper: float | None
    score: Annotated[float, Meta(description="This is the highest of the methods' scores, where 1 is the threshold.")]
    methods: list[str]
    provisional: Annotated[bool, Meta(description="This is true while the period is still open.")] = False
    backlog: Annotated[str | None, Meta(description="If the alarm rests on a backlog, this text explains it.")] = None
    span: Annotated[int, Meta(description="The count is the total of this many periods, ending with `period`.")] = 1
    late: Annotated[bool, Meta(description="The alarm rests on cases that came after `period` had closed.")] = False
    rule: Annotated[str | None, Meta(description="If the series meets a fixed rule, this text says how.")] = None
    intensity: Annotated[
        int, Meta(description="In a season, this is its intensity from 1 to 4. Otherwise it is 0.")
    ] = 0
    denominator: Annotated[
        int | None, Meta(description="If the detector watches the share, these are all the visits or tests.")
    ] = None

    @property
    def excess(self) -> float:
        """The number of cases above the expected count."""
        return self.count - (self.expected or 0.0)


class Action(Struct, frozen=True):
    """What a person did about an episode.

    `outbreak` and `false_alarm` are verdicts, which set it to `closed`. `reopened` takes the verdict back.
    `note` only adds its note, and does not acknowledge the episode.
    """

    kind: ActionKind
    by: PersonName
    at: dt.datetime
    note: Note = ""
    authenticated: Authenticated = False


class Mute(Struct, frozen=True):
    """A mute keeps the alarms of a series and its parts out of episodes, through the period that holds `until`."""

    condition: str
    region: str
    strata: dict[str, str]
    until: Annotated[dt.date | None, Meta(description="A mute with `null` here lifts the series' earlier mute.")]
    by: PersonName
    at: dt.datetime
    note: Note = ""
    authenticated: Authenticated = False


class Episode(Struct, frozen=True, kw_only=True):
    """An episode gathers the alarms of one condition that are close in time and place."""

    id: str
    revision: Annotated[int, Meta(description="The revision rises with each event of this episode.")]
    condition: str
    status: Annotated[
        Status,
        Meta(description="It is `closed` after a verdict, and `resolved` when it is quiet, withdrawn or merged."),
    ]
    severity: Severity
    grounds: Annotated[list[str], Meta(description="The grounds say in plain words what the severity rests on.")]
    opened: PeriodLabel
    opened_date: Annotated[dt.date, Meta(description="This is the first day of the period `opened`.")]
    last_alarm: PeriodLabel
    resolved: PeriodLabel | None
    paged: Annotated[PeriodLabel | None, Meta(description="The episode first paged in this period.")]
    provisional: Annotated[bool, Meta(description="The episode has early alarms that no close has confirmed yet.")]
    regions: Annotated[
        list[str], Meta(description="Up to 2,000 regions are listed: first the `place`, and then others with alarms.")
    ]
    region_count: Annotated[int, Meta(description="This many regions have been in alarm, not counting `*`.")]
    methods: list[str]
    cases: Annotated[int, Meta(description="The `place` had this many cases in the periods in alarm.")]
    expected: Annotated[float, Meta(description="This many cases were expected there in the same periods.")]
    evidence: Annotated[float, Meta(description="The evidence is the largest sum of one series' scores.")]
    peak: Annotated[Signal, Meta(description="This is the alarm with the largest excess.")]
    latest: Annotated[Signal, Meta(description="Of the most recent alarms, this one has the largest excess.")]
    verdict: Verdict | None
    actions: list[Action]
    merged_into: Annotated[str | None, Meta(description="After a merge, this is the id of the episode that goes on.")]
    cluster: Annotated[Cluster | None, Meta(description="If a scan alarmed, this is its strongest cluster.")] = None
    kind: Annotated[
        EpisodeKind,
        Meta(description="It is a possible `outbreak`, the yearly `season` of a disease, or a lasting `new_level`."),
    ] = "outbreak"
    place: Annotated[
        list[str],
        Meta(description="These regions are the smallest area that explains the episode, the largest excess first."),
    ] = []
    notes: Annotated[
        list[str],
        Meta(description="These of the `grounds` say how rare it is, or name a season, rule, level or late cases."),
    ] = []
    times_a_year: Annotated[
        float | None, Meta(description="The condition has a local rise as strong this often, if that is known.")
    ] = None


class EpisodeEvent(Struct, frozen=True):
    """A change to an episode, with the episode as it now stands."""

    id: Annotated[str, Meta(description="The id joins the episode's id and revision. Every delivery has the same.")]
    change: Change
    page: Annotated[
        bool,
        Meta(description="If true, wake the person on call. An episode pages again only if a false alarm grows."),
    ]
    period: Annotated[str, Meta(description="This period was being assessed, or else was the last to be assessed.")]
    date: FirstDay
    episode: Episode
