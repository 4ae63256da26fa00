"""Give one spelling to codes that differ only in how they were typed, so that a cluster is not split in two."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings


def normalize_code(code: str) -> str:
    """Return a code without letter case, doubled or unusual spaces, and a final full stop.

    >>> normalize_code("Bad  TÖLZ.")
    'bad tölz'
    """
    return " ".join(unicodedata.normalize("NFKC", code).casefold().split()).removesuffix(".")


def by_normal_form(codes: Iterable[str]) -> dict[str, str]:
    """Map each code's normal form to the code. Codes that share a form are left out, since they were listed apart."""
    times = Counter(map(normalize_code, codes := set(codes)))
    return {normalize_code(code): code for code in codes if times[normalize_code(code)] == 1}


def unify_spellings(files: Sequence[ReportRows], settings: ResolvedSettings) -> list[ReportRows]:
    """Return the files with one spelling for each code. The settings' spelling wins, and else the commonest."""
    watched = {name for detector in settings.detector for name in detector.conditions or ()}
    named = {"condition": {*watched, *settings.series.since}, "region": set(settings.regions)}
    changes = [
        _changes(field, files, pos, named.get(field, set()) | {UNKNOWN})
        for pos, field in enumerate(("condition", "region", *settings.strata))
    ]
    if not any(changes):
        return list(files)
    return [replace(file, series_sources=[_respell(each, changes) for each in file.series_sources]) for file in files]


def shortened_list(texts: Sequence[str], most: int) -> str:
    """Join the first `most` texts for a message, and say how many more there are."""
    return ", ".join(texts[:most]) + (f", and {len(texts) - most:,} more" if len(texts) > most else "")


def codes_of(series_source: SeriesSource) -> tuple[str, ...]:
    """Return the condition, the region and the value of each stratum."""
    return series_source.series.condition, series_source.series.region, *series_source.series.strata


def _respell(series_source: SeriesSource, changes: Sequence[Mapping[str, str]]) -> SeriesSource:
    condition, region, *strata = (
        new.get(code, code) for new, code in zip(changes, codes_of(series_source), strict=True)
    )
    return SeriesSource(SeriesKey(condition, region, tuple(strata)), series_source.source)


def _changes(field: str, files: Sequence[ReportRows], pos: int, named: set[str]) -> dict[str, str]:
    """Map each code of a field that must change to its new spelling, and warn. The codes in `named` never change."""
    groups: dict[str, list[str]] = {}
    for code in sorted({codes_of(each)[pos] for file in files for each in file.series_sources} - named):
        groups.setdefault(normalize_code(code), []).append(code)
    preferred = by_normal_form(named)
    rows = _rows_by_code(files, pos) if any(len(codes) > 1 for codes in groups.values()) else Counter()
    changes: dict[str, str] = {}
    for key, codes in groups.items():
        chosen = preferred.get(key) or max(codes, key=rows.__getitem__)
        changes |= {code: chosen for code in codes if code != chosen}
    if changed := [f"{quote(code)} as {quote(chosen)}" for code, chosen in changes.items() if chosen != UNKNOWN]:
        warn(f"{field} is spelt in more than one way. Counted {shortened_list(changed, 5)}.")
    return changes


def _rows_by_code(files: Sequence[ReportRows], pos: int) -> Counter[str]:
    rows: Counter[str] = Counter()
    for file in files:
        sizes = np.zeros(len(file.series_sources), dtype=np.int64)
        for spilled in file.batches:
            sizes += np.bincount(spilled.load()["series_source"].to_numpy(), minlength=len(sizes))
        for series_source, size in zip(file.series_sources, sizes.tolist(), strict=True):
            rows[codes_of(series_source)[pos]] += size
    return rows
