"""Find codes that look like a mistake by a sender or in the settings."""

from collections.abc import Collection
from difflib import get_close_matches

from stream_detect.model.errors import quote
from stream_detect.model.series import UNKNOWN, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings

_NAMED = 5  # A warning names at most this many codes.


def suspect_codes(settings: ResolvedSettings, series_sources: Collection[SeriesSource]) -> list[str]:
    """Return warnings of unlisted regions, of conditions that differ only in case, and of routes that match none."""
    conditions, found = sorted({each.series.condition for each in series_sources}), []
    unlisted = {each.series.region for each in series_sources} - {*settings.regions, UNKNOWN}
    if settings.regions and unlisted:
        found.append(f"these regions have reports, but are not in the regions file: {_list_some(unlisted)}")
    spellings: dict[str, list[str]] = {}
    for condition in conditions:
        spellings.setdefault(condition.casefold(), []).append(condition)
    for alike in [alike for alike in spellings.values() if len(alike) > 1][:_NAMED]:
        found.append(f"these conditions differ only in case, and are counted apart: {_list_some(alike)}")
    for route in settings.forward.route if conditions else ():
        for name in sorted(set(route.conditions or ()).difference(conditions)):
            advice = "".join(f"; did you mean {quote(other)}?" for other in get_close_matches(name, conditions, 1))
            found.append(f"route {route.name} takes {quote(name)}, which has had no report{advice}")
    return found


def _list_some(codes: Collection[str]) -> str:
    named = ", ".join(map(quote, sorted(codes)[:_NAMED]))
    return f"{named} and {len(codes) - _NAMED:,} more" if len(codes) > _NAMED else named
