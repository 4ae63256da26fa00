"""The settings file as a whole, and its tables `[series]`, `[stream]` and `[[detector]]`."""

import datetime as dt
import re
from typing import Annotated

from msgspec import Meta, Struct, field

from stream_detect.model.assessment import columns
from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import EpisodeSettings
from stream_detect.model.errors import quote
from stream_detect.model.report import Report
from stream_detect.model.settings.forward import ForwardSettings
from stream_detect.model.settings.input import InputSettings
from stream_detect.model.settings.laboratory import LaboratorySettings
from stream_detect.model.settings.syndromes import Hl7Settings, Syndrome, check_syndromes

MAX_SHARDS = 64

MinCases = Annotated[
    tuple[Annotated[int, Meta(ge=0, le=1_000_000)], Annotated[int, Meta(ge=1, le=366)]],
    Meta(
        description="This is a pair `[cases, periods]`. A series alarms only if it has had that many cases "
        "in that many periods, the assessed one included. Otherwise its `score` is 0, while `upper` and `p_value` "
        "stay as they are. `[0, 1]` turns the rule off."
    ),
]
Share = Annotated[
    bool,
    Meta(
        description="If true, the detector watches the cases as a share of their `denominator`, such as all visits or "
        "tests. A period with no denominator is not assessed, and there are no early alarms."
    ),
]


class DetectorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="method"):
    """Every detector takes these options. Each method adds options of its own.

    A method does so in a subclass, which has the method's name as its `tag`. Limits that are given with `msgspec.Meta`
    are checked when the settings are read. For other rules, override `__post_init__`, call this class's too, and raise
    `ValueError("option: what is wrong")`. Override `needs_population` if the method needs one.

    Attributes:
        name: The name that the detector's alarms carry. By default it is the method's name.
        conditions: The conditions to watch. By default the detector watches all of them.
        min_cases: A pair of cases and periods, from which the engine works out `Observed.may_alarm`.
        exclude: Pairs of a first and a last day, whose periods are NaN in `History.counts`.

    >>> class Options(DetectorSettings, tag="moving_median"):
    ...     window: Annotated[int, Meta(ge=3)] = 12
    >>> options = Options(window=8)
    >>> options.label, options.window, options.min_cases
    ('moving_median', 8, (5, 4))
    """

    name: Annotated[
        Annotated[str, Meta(pattern=r"^\w[\w .+/-]{0,63}$")] | None,
        Meta(
            description="The detector's alarms carry this name in their `method` field. By default it is the name of "
            "the method. Set it to run one method twice on the same condition."
        ),
    ] = None
    conditions: Annotated[
        Annotated[tuple[str, ...], Meta(min_length=1)] | None,
        Meta(description="The detector watches only these conditions. By default it watches all of them."),
    ] = None
    min_cases: MinCases = (5, 4)
    exclude: Annotated[
        tuple[tuple[dt.date, dt.date], ...],
        Meta(
            description="Each item is a pair of a first and a last day. The periods between them are still assessed, "
            "but they stay out of every baseline."
        ),
    ] = ()

    def __post_init__(self) -> None:
        _check_exclude(self.exclude)
        if self.watches_share and self.needs_population:
            raise ValueError("share: cannot be combined with a population, whose place the denominator takes")
        if self.watches_share and getattr(self, "reassess", None):
            raise ValueError("share: cannot be combined with reassess, since late reports add to both numbers")

    @property
    def label(self) -> str:
        """The name that the detector's assessments carry in their `method` field."""
        return self.name or str(self.__struct_config__.tag)

    @property
    def needs_population(self) -> bool:
        """Whether the detector needs a population. If it does, settings that give none are refused."""
        return False

    @property
    def watches_share(self) -> bool:
        """Whether the detector watches the share. If it does, `History.population` gives the denominators."""
        return False

    @property
    def runs_where_needed(self) -> bool:
        """Whether the detector chooses its own series, so that it is no fault if it watches none."""
        return False

    @property
    def needs_map(self) -> bool:
        """Whether the detector uses the regions' positions. If it does, a faulty position is an error."""
        return False


class ShareSettings(DetectorSettings, frozen=True, kw_only=True):
    """These are the shared options of a method that can watch the share as well as the count."""

    share: Share = False

    @property
    def watches_share(self) -> bool:
        return self.share


class DefaultDetectors(
    Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="method", tag="default"
):
    """A table with `method = "default"` stands for all default detectors, which listing any other turns off."""

    conditions: Annotated[
        Annotated[tuple[str, ...], Meta(min_length=1)] | None,
        Meta(description="The default detectors watch only these conditions. By default they watch all of them."),
    ] = None
    exclude: Annotated[
        tuple[tuple[dt.date, dt.date], ...],
        Meta(description="Each default detector leaves these pairs of a first and a last day out of its baseline."),
    ] = ()
    share: Annotated[
        bool, Meta(description="If true, the default detectors watch the cases as a share of their `denominator`.")
    ] = False

    def __post_init__(self) -> None:
        _check_exclude(self.exclude)


def _check_exclude(ranges: tuple[tuple[dt.date, dt.date], ...]) -> None:
    for first, last in ranges:
        if last < first:
            raise ValueError(f"exclude: the range from {first} to {last} ends before it begins")


class SeriesSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table says how cases are split into series, and what is known about regions and their people."""

    regions: Annotated[
        str | None,
        Meta(
            description="This is the path of the regions file, a table with the column `region` and any of `name`, "
            "`population`, `parent`, `neighbours`, `neighbour_weights`, `latitude` and `longitude`. It may also be "
            "SaTScan's coordinates file. A region that is listed there is watched even before its first case."
        ),
    ] = None
    strata: Annotated[
        tuple[str, ...],
        Meta(
            max_length=6,
            description="Each series is also split by these strata, such as `age_group`. Each of their values gets a "
            "series, and so does each total.",
        ),
    ] = ()
    population: Annotated[
        str | None,
        Meta(
            description="This is the path of the population file, a table with the column `population` and any of "
            "`date` (or `year`), `region` and the strata. Each period takes the latest row that is not "
            "after it. It may also be SaTScan's population file."
        ),
    ] = None
    since: Annotated[
        dict[str, dt.date],
        Meta(
            description="This gives the day on which the reporting of a condition began, such as `{ mpox = 2022-05-20 "
            "}`. The periods before that day are not taken as zeros."
        ),
    ] = field(default_factory=dict)
    boundaries: Annotated[
        str | None,
        Meta(
            description="This is the path of a GeoJSON file with the regions' outlines, whose features are matched by "
            "their `id` or by a property `region`. It supplies the positions and neighbours that the regions "
            "file lacks."
        ),
    ] = None
    boundaries_credit: Annotated[
        str | None,
        Meta(description="This text names the source of the boundaries, and is shown beside every map."),
    ] = None

    def __post_init__(self) -> None:
        taken = {*columns(()), *Report.__struct_fields__, "population"}
        for stratum in self.strata:
            if not re.fullmatch(r"[^\W\d]\w{0,63}", stratum):
                raise ValueError(f"strata: {quote(stratum)} must be made of letters, digits and underscores")
            if stratum.lower() in taken:
                raise ValueError(f"strata: {quote(stratum)} is already the name of a field or a stratum")
            taken.add(stratum.lower())


class StreamSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table tunes the workers, and limits what Redis holds."""

    partitions: Annotated[
        int,
        Meta(ge=1, le=1000, description="If the topic `case-reports` has to be created, it gets this many partitions."),
    ] = 4
    shards: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_SHARDS)] | None,
        Meta(
            description="The conditions are divided into this many shards, so up to this many workers can share a "
            "close. If it is left out, a monitor keeps the shards that it has, and a new one gets four."
        ),
    ] = None
    shard_of: Annotated[
        dict[str, int],
        Meta(
            max_length=1000,
            description="This gives up to 1,000 conditions a shard of your choice, counted from 0, as in "
            "`{ influenza = 0, covid = 1 }`. It needs `shards`. Any other condition's shard follows from its name.",
        ),
    ] = {}
    settle_seconds: Annotated[
        float,
        Meta(
            gt=0,
            le=86_400,
            description="A partition with no new report keeps periods open for this many seconds. Keep it above the "
            "longest retry of your producers.",
        ),
    ] = 10.0
    takeover_seconds: Annotated[
        float,
        Meta(
            ge=1,
            le=300,
            description="When a worker has been silent for this many seconds, the others take over its work. By "
            "default, a Kafka broker refuses values under 6.",
        ),
    ] = 10.0
    max_series: Annotated[
        int,
        Meta(
            ge=1,
            le=10**9,
            description="This is the limit on combinations of condition, region, strata and source. A report that "
            "would pass it is rejected.",
        ),
    ] = 1_000_000
    id_horizon_days: Annotated[
        int,
        Meta(
            ge=28,
            le=36_600,
            description="A report can be sent again or corrected for this many days. Older ids may be forgotten.",
        ),
    ] = 730
    keep_ids: Annotated[
        int, Meta(ge=0, description="While Redis holds at most this many ids, none is forgotten, however old it is.")
    ] = 1_000_000
    history_years: Annotated[
        int, Meta(ge=1, le=100, description="Redis keeps counts and resolved episodes for this many years.")
    ] = 15

    def __post_init__(self) -> None:
        for condition, shard in self.shard_of.items():
            if self.shards is None:
                raise ValueError("shard_of needs shards, which is the number of shards")
            if shard not in range(self.shards):
                raise ValueError(
                    f"shard_of gives {quote(condition)} the shard {shard}, but the shards are 0 to {self.shards - 1}"
                )


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """These are the settings of one monitor. Each field is a table of the settings file."""

    calendar: Calendar = field(default_factory=Calendar)
    series: SeriesSettings = field(default_factory=SeriesSettings)
    input: InputSettings = field(default_factory=InputSettings)
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)
    forward: ForwardSettings = field(default_factory=ForwardSettings)
    stream: StreamSettings = field(default_factory=StreamSettings)
    hl7: Hl7Settings = field(default_factory=Hl7Settings)
    syndrome: tuple[Syndrome, ...] = ()
    detector: tuple[DetectorSettings, ...] = ()
    laboratory: LaboratorySettings = field(default_factory=LaboratorySettings)

    def __post_init__(self) -> None:
        check_syndromes(self.syndrome)

    def watches_share(self, condition: str | None = None) -> bool:
        """Return whether some detector watches the share of this condition, or by default of any condition."""
        return any(
            each.watches_share and (condition is None or each.conditions is None or condition in each.conditions)
            for each in self.detector
        )

    def wants_denominator(self, condition: str | None = None) -> bool:
        """Return whether visits and laboratory results count in the denominator of this condition, or of any."""
        return self.hl7.denominator or self.watches_share(condition)
