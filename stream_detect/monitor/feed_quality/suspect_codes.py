"""Codes that look like a sender's or a setting's mistake."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

from stream_detect.model.errors import quote
from stream_detect.model.series import UNKNOWN, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings

_NAMED = 5


def suspect_codes(settings: ResolvedSettings, series_sources: Collection[SeriesSource]) -> list[str]:
    conditions, found = sorted({series_source.series.condition for series_source in series_sources}), []
    unlisted = {series_source.series.region for series_source in series_sources} - {*settings.regions, UNKNOWN}
    if settings.regions and unlisted:
        found.append(f"these regions have reports, but are not in the regions file: {_some(unlisted)}")
    spellings: dict[str, list[str]] = {}
    for condition in conditions:
        spellings.setdefault(condition.casefold(), []).append(condition)
    twins = [alike for alike in spellings.values() if alike[1:]]
    found += [
        f"these conditions differ only in case, and are counted apart: {_some(alike)}" for alike in twins[:_NAMED]
    ]
    for route in settings.forward.route if conditions else ():
        for name in sorted(set(route.conditions or ()).difference(conditions)):
            advice = "".join(f"; did you mean {quote(close)}?" for close in get_close_matches(name, conditions, 1))
            found.append(f"route {route.name} takes {quote(name)}, which has had no report{advice}")
    return found


def _some(codes: Iterable[str]) -> str:
    ordered = sorted(codes)
    return ", ".join(map(quote, ordered[:_NAMED])) + f" and {len(ordered) - _NAMED:,} more" * (len(ordered) > _NAMED)
