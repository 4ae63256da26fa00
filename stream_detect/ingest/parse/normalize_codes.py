"""One spelling for codes that differ only as typing makes them differ, so that a cluster is not split."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stream_detect.ingest.spill import Stored
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings

Rows = tuple[Sequence[SeriesSource], Sequence[Stored]]  # of one file

_SHOWN = 5


def folded(code: str) -> str:
    """Without letter case, doubled or unusual spaces, and a final full stop.

    >>> folded("Bad  TÖLZ.")
    'bad tölz'
    """
    return " ".join(unicodedata.normalize("NFKC", code).casefold().split()).removesuffix(".")


def by_folded(codes: Iterable[str]) -> dict[str, str]:
    """Codes that fold alike are left out: whoever listed both means two things."""
    times = Counter(map(folded, codes := set(codes)))
    return {folded(code): code for code in codes if times[folded(code)] == 1}


def unified(files: Sequence[Rows], settings: ResolvedSettings) -> list[list[SeriesSource]]:
    """Each file's accounts. The spelling that the settings use wins, and else that of the most rows."""
    watched = {name for detector in settings.detector for name in detector.conditions or ()}
    named = [{*watched, *settings.series.since}, set(settings.regions), *([set[str]()] * len(settings.strata))]
    changes = [
        _changes(field, files, place, named[place] | {UNKNOWN})
        for place, field in enumerate(("condition", "region", *settings.strata))
    ]
    if not any(changes):
        return [list(series_sources) for series_sources, _ in files]
    return [[_respelt(series_source, changes) for series_source in series_sources] for series_sources, _ in files]


def _codes(series_source: SeriesSource) -> tuple[str, ...]:
    return series_source.series.condition, series_source.series.region, *series_source.series.strata


def _respelt(series_source: SeriesSource, changes: Sequence[Mapping[str, str]]) -> SeriesSource:
    condition, region, *strata = (
        each.get(code, code) for each, code in zip(changes, _codes(series_source), strict=True)
    )
    return SeriesSource(SeriesKey(condition, region, tuple(strata)), series_source.source)


def _changes(field: str, files: Sequence[Rows], place: int, named: set[str]) -> dict[str, str]:
    groups: dict[str, list[str]] = {}
    for code in sorted(
        {_codes(series_source)[place] for series_sources, _ in files for series_source in series_sources} - named
    ):
        groups.setdefault(folded(code), []).append(code)
    preferred = by_folded(named)
    rows = _rows_by_code(files, place) if any(len(codes) > 1 for codes in groups.values()) else Counter()
    changes: dict[str, str] = {}
    for key, codes in groups.items():
        chosen = preferred.get(key) or max(codes, key=rows.__getitem__)
        changes |= {code: chosen for code in codes if code != chosen}
    if said := [f"{quote(code)} as {quote(chosen)}" for code, chosen in changes.items() if chosen != UNKNOWN]:
        more = f", and {len(said) - _SHOWN:,} more" if len(said) > _SHOWN else ""
        warn(f"{field} is spelt in more than one way. Counted {', '.join(said[:_SHOWN])}{more}.")
    return changes


def _rows_by_code(files: Sequence[Rows], place: int) -> Counter[str]:
    rows: Counter[str] = Counter()
    for series_sources, batches in files:
        sizes = np.zeros(len(series_sources), dtype=np.int64)
        for stored in batches:
            sizes += np.bincount(stored.load()["series_source"].to_numpy(), minlength=len(series_sources))
        for series_source, size in zip(series_sources, sizes.tolist(), strict=True):
            rows[_codes(series_source)[place]] += size
    return rows
