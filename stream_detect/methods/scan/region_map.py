"""Which regions a scan covers, and whether the settings give it all that it needs."""

from functools import cached_property

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.scan.zones import MAX_REGIONS, Zones, circular_zones, neighbour_zones, points_in_space
from stream_detect.model.errors import nearest, quote
from stream_detect.model.series import UNKNOWN
from stream_detect.model.settings.resolved import ResolvedSettings

_MAX_CODE_BYTES = 400_000  # A cluster lists the codes of its regions, and must fit in one Kafka message.


class ScanMap:
    """The smallest regions that have a position. If none has one, all the smallest regions, joined by their borders.

    Attributes:
        codes: The regions, in the order in which the scan numbers them.
        parents: The regions that are made of others. They are not scanned themselves.
        why_left_out: The reason that any other region is not scanned.
    """

    def __init__(self, options: ScanOptions, settings: ResolvedSettings) -> None:
        self._options, self._settings = options, settings
        self.parents = {region.parent for region in settings.regions.values()}
        smallest = settings.regions.keys() - self.parents - {UNKNOWN}
        self.codes = sorted(smallest & settings.positions.keys())
        self._points: Floats | None = None
        if self.codes:
            self._points = points_in_space(*np.array([settings.positions[code] for code in self.codes]).T)
            self.why_left_out = "the region has no position"
        else:
            borders = ({code, other} for code in smallest for other in settings.regions[code].neighbours)
            self.codes = sorted(smallest) if any(len(pair & smallest) == 2 for pair in borders) else []
            self.why_left_out = "the region is not in the regions file"

    @cached_property
    def zones(self) -> Zones:
        if self._points is not None:
            return circular_zones(self._points, self._options.max_km)
        number = {code: index for index, code in enumerate(self.codes)}
        listed = (self._settings.regions[code].neighbours for code in self.codes)
        return neighbour_zones([[number[code] for code in codes if code in number] for codes in listed])

    def radius_km(self, centre: int, regions: Ints) -> float | None:
        """Return the distance from the centre to the farthest of the regions, or None if there are no positions."""
        if self._points is None:
            return None
        return float(np.linalg.norm(self._points[regions] - self._points[centre], axis=1).max())

    def problem(self) -> str | None:
        """Return why the scan could never run or never alarm with these settings, as the end of a sentence."""
        options, settings = self._options, self._settings
        if len(self.codes) < 2:
            return (
                "needs a map of at least two regions: give the file in series.regions the columns 'latitude' and "
                "'longitude' or 'neighbours', or name a GeoJSON file in series.boundaries"
            )
        if len(self.codes) > MAX_REGIONS:
            return f"would scan {len(self.codes):,} regions; the limit is {MAX_REGIONS:,}"
        if sum(len(code.encode()) for code in self.codes) > _MAX_CODE_BYTES:
            return f"cannot list regions whose codes are over {_MAX_CODE_BYTES:,} bytes long in all"
        if options.max_km is not None and self._points is None:
            return "has max_km, which needs the regions' latitude and longitude"
        if options.by_weekday and settings.calendar.period != "day":
            return 'has by_weekday, which has no effect unless calendar.period = "day"'
        if options.by_weekday and options.study_periods < 14:
            return "has by_weekday, which needs study_periods of at least 14 days"
        for name in set(options.adjust_for or ()).difference(settings.strata):
            return f"adjusts for {quote(name)}, which series.strata lacks; {nearest(name, settings.strata)}"
        longest = (options.replications + 1) * settings.calendar.period_days
        if options.p_value == "monte_carlo" and longest < options.min_recurrence_days:
            return (
                f"could never alarm: {options.replications:,} replications give recurrence intervals of at most "
                f"{longest:,} days. Raise replications, lower min_recurrence_days, or leave p_value out."
            )
        return None
