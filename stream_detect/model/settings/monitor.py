"""The records behind `monitor.toml`."""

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
from stream_detect.model.settings.syndromes import Hl7Settings, Syndrome, check_syndromes

MinCases = Annotated[
    tuple[Annotated[int, Meta(ge=0, le=1_000_000)], Annotated[int, Meta(ge=1, le=366)]],
    Meta(description="[cases, periods]: no alarm unless the last periods, this one included, hold that many cases."),
]


class DetectorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="method"):
    """What every detector takes. Each method adds its own options in a subclass, tagged with its name."""

    name: Annotated[
        Annotated[str, Meta(pattern=r"^\w[\w .+/-]{0,63}$")] | None,
        Meta(description="Shown in the `method` field. By default, the method's name."),
    ] = None
    conditions: Annotated[
        Annotated[tuple[str, ...], Meta(min_length=1)] | None,
        Meta(description="The conditions to watch. By default, all."),
    ] = None
    min_cases: MinCases = (5, 4)
    exclude: Annotated[
        tuple[tuple[dt.date, dt.date], ...],
        Meta(description="[first day, last day] pairs. Their periods are assessed, but stay out of every baseline."),
    ] = ()

    def __post_init__(self) -> None:
        for first, last in self.exclude:
            if last < first:
                raise ValueError(f"exclude: the range from {first} to {last} ends before it begins")

    @property
    def label(self) -> str:
        return self.name or str(self.__struct_config__.tag)

    @property
    def needs_population(self) -> bool:
        return False


class SeriesSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """What makes a series, and what is known about it."""

    regions: Annotated[
        str | None, Meta(description="A CSV file: region, and optionally name, population, neighbours.")
    ] = None
    strata: Annotated[
        tuple[str, ...], Meta(max_length=6, description="The strata that split a series, such as age_group.")
    ] = ()
    population: Annotated[
        str | None, Meta(description="A CSV file: population, by any of date, region and the strata.")
    ] = None
    since: Annotated[
        dict[str, dt.date], Meta(description="By condition: the day its reporting began, if after history did.")
    ] = field(default_factory=dict)

    def __post_init__(self) -> None:
        taken = {*columns(()), *Report.__struct_fields__, "population"}
        for stratum in self.strata:
            if not re.fullmatch(r"[^\W\d]\w{0,63}", stratum):
                raise ValueError(f"strata: {quote(stratum)} must be made of letters, digits and underscores")
            if stratum.lower() in taken:
                raise ValueError(f"strata: {quote(stratum)} is already the name of a field or a stratum")
            taken.add(stratum.lower())


class StreamSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """Kafka, the watermark, and the bounds on what Redis holds."""

    partitions: Annotated[
        int, Meta(ge=1, le=1000, description="Partitions of `case-reports`, if the topic has to be created.")
    ] = 4
    settle_seconds: Annotated[
        float, Meta(gt=0, le=86_400, description="How long a quiet partition still holds the watermark back.")
    ] = 10.0
    takeover_seconds: Annotated[
        float, Meta(ge=1, le=300, description="How long a worker may be silent before others take its work.")
    ] = 10.0
    max_series: Annotated[
        int, Meta(ge=1, le=10**9, description="The most combinations of condition, region, strata and source.")
    ] = 1_000_000
    id_horizon_days: Annotated[
        int, Meta(ge=28, le=36_600, description="How far back a report can still be sent again or corrected.")
    ] = 730
    keep_ids: Annotated[
        int, Meta(ge=0, description="No id is forgotten, however old, while there are at most this many.")
    ] = 1_000_000
    history_years: Annotated[int, Meta(ge=1, le=100, description="How long counts are kept for baselines.")] = 15


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """The settings of one monitor."""

    calendar: Calendar = field(default_factory=Calendar)
    series: SeriesSettings = field(default_factory=SeriesSettings)
    input: InputSettings = field(default_factory=InputSettings)
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)
    forward: ForwardSettings = field(default_factory=ForwardSettings)
    stream: StreamSettings = field(default_factory=StreamSettings)
    hl7: Hl7Settings = field(default_factory=Hl7Settings)
    syndrome: tuple[Syndrome, ...] = ()
    detector: tuple[DetectorSettings, ...] = ()

    def __post_init__(self) -> None:
        check_syndromes(self.syndrome)
