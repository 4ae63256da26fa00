"""The settings together with the content of the files that they name."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from msgspec import structs

from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import Population, Region
from stream_detect.model.settings import Settings


@dataclass(frozen=True)
class Setup:
    settings: Settings
    regions: Mapping[str, Region] = field(default_factory=dict)
    population: Population = field(default_factory=lambda: Population({}))

    @property
    def calendar(self) -> Calendar:
        return self.settings.calendar

    @property
    def strata(self) -> tuple[str, ...]:
        return self.settings.series.strata

    def monitoring_from(self, date: dt.date | None) -> "Setup":
        """The same setup with `calendar.monitor_from` overridden, if a date is given."""
        if date is None:
            return self
        calendar = structs.replace(self.calendar, monitor_from=date)
        return replace(self, settings=structs.replace(self.settings, calendar=calendar))
