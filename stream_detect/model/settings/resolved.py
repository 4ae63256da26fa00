"""The settings together with the content of the files that they name."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

from msgspec import field, structs

from stream_detect.model.geography import Census, Place, Population, Position, Region
from stream_detect.model.settings.monitor import Settings


class ResolvedSettings(Settings, frozen=True):
    """The tables of the settings file, with the regions file and the population file already read.

    This is what the engine is given, so that it never has to open a file.

    Attributes:
        positions: The centre of each region that has one. They are kept apart from `regions`, so that the stored
            state of the detectors that do not use them stays valid when they change.
        censuses: The figures of the population file by the day on which they were counted, for the scan, which lets
            a population change evenly between them. A figure for a whole year stands on 1 July.
        boundaries_source: Where the outlines are. Only maps need them, and get them from `read_areas`.
    """

    regions: Mapping[str, Region] = field(default_factory=dict)
    population: Population = field(default_factory=lambda: Population({}))
    positions: Mapping[str, Position] = field(default_factory=dict)
    censuses: Mapping[Place, Census] = field(default_factory=dict)
    boundaries_source: Any = None

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata that split each series."""
        return self.series.strata

    def monitoring_from(self, date: dt.date | None) -> "ResolvedSettings":
        """Return the same settings with `calendar.monitor_from` set to the date, if one is given."""
        if date is None:
            return self
        return structs.replace(self, calendar=structs.replace(self.calendar, monitor_from=date))
