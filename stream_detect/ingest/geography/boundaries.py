"""Match the features of the boundaries file to the regions, and fill in the positions and neighbours that they lack."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from msgspec import structs

from stream_detect.ingest.geography.geojson import Feature, read_features
from stream_detect.ingest.geography.mismatches import describe_mismatch, retyped_pair, some_codes
from stream_detect.ingest.geography.sources import Source
from stream_detect.ingest.parse.normalize_codes import by_normal_form, normalize_code
from stream_detect.model.errors import InputError, InputWarning, quote, warn
from stream_detect.model.geography import Position, Region, ancestors
from stream_detect.model.series import UNKNOWN, clean_code
from stream_detect.model.settings.resolved import ResolvedSettings


def add_boundaries(
    path: Source, regions: Mapping[str, Region], positions: Mapping[str, Position]
) -> tuple[dict[str, Region], dict[str, Position]]:
    """Return the regions and their positions, completed from a GeoJSON file. What was given is kept.

    If `regions` is empty, the features are the regions.
    """
    from stream_detect.ingest.geography import shapes

    features = features_by_region(path, regions)
    regions = regions or {code: Region(name=_property(parts[0], "name") or None) for code, parts in features.items()}
    areas = {code: shapes.area_of(parts) for code, parts in features.items()}
    centres = {code: centre for code, area in areas.items() if (centre := shapes.centre_of(features[code], area))}
    if lacking := _smallest_regions(regions) - centres.keys():
        warn(f"{path}: has no outline or point for these regions: {some_codes(lacking)}")
    _warn_if_swapped(path, positions, centres)
    completed = dict(regions)
    for level in _levels(features, regions):
        if not all(regions[code].neighbours for code in level):
            for code, neighbours in shapes.neighbours_among({code: areas[code] for code in level}).items():
                completed[code] = structs.replace(regions[code], neighbours=regions[code].neighbours or neighbours)
    return completed, centres | dict(positions)


def read_areas(settings: ResolvedSettings) -> dict[str, Any]:
    """Return the outline of each region that has one, as a shapely geometry."""
    if not settings.boundaries_source:
        return {}
    from stream_detect.ingest.geography.shapes import area_of

    with warnings.catch_warnings(action="ignore", category=InputWarning):  # Reading the settings has already warned.
        features = features_by_region(settings.boundaries_source, settings.regions)
    areas = {code: area_of(parts) for code, parts in features.items() if code in settings.positions}
    return {code: area for code, area in areas.items() if not area.is_empty}


def features_by_region(path: Source, regions: Mapping[str, Region]) -> dict[str, list[Feature]]:
    """Return the features of each region that has any. If `regions` is empty, every code in the file is a region."""
    features = read_features(path)
    codes = _choose_codes(path, features, regions)
    if uncoded := [feature for feature, code in zip(features, codes, strict=True) if not code]:
        cause = f"{path}, feature {uncoded[0].number}: has no code, which must be its id or a property 'region'."
        if len(uncoded) == len(features) or not regions or not _smallest_regions(regions) <= set(codes):
            raise InputError(cause + (_property_hint(uncoded, regions) or _list_properties(uncoded[0])))
        warn(f"{cause} Every region has a feature, so those with no code are left out.")
    found: dict[str, list[Feature]] = {}
    for feature, code in zip(features, codes, strict=True):
        try:
            if code:
                found.setdefault(clean_code(code), []).append(feature)
        except ValueError as error:
            raise InputError(f"{path}, feature {feature.number}: its code {quote(code)} {error}") from None
    if not regions:
        return found
    _check_match(path, found.keys(), regions, features)
    return {code: parts for code, parts in found.items() if code in regions}


def _choose_codes(path: Source, features: Sequence[Feature], regions: Mapping[str, Region]) -> list[str]:
    """Return each feature's code, or "". The property `region` is used, unless the ids match more of the regions."""
    spellings = by_normal_form(regions)

    def spelt(code: str) -> str:
        return spellings.get(normalize_code(code), code)

    pairs = [(spelt(_text(feature.id)), spelt(_property(feature, "region"))) for feature in features]
    by_id, by_property = [own or named for own, named in pairs], [named or own for own, named in pairs]
    if not regions and len(set(by_property)) < len(set(by_id)) / 2:
        warn(
            f"{path}: the features are joined by their property 'region', into {some_codes(set(by_property))}. "
            "If their ids are the codes, list those in a regions file."
        )
    return max(by_property, by_id, key=lambda codes: len(regions.keys() & codes))


def _check_match(
    path: Source, found: Collection[str], regions: Mapping[str, Region], features: Sequence[Feature]
) -> None:
    """Refuse codes of another kind than the regions have. A map that only covers more than the regions is allowed."""
    unlisted, smallest = set(found) - regions.keys(), _smallest_regions(regions)
    lacking, matched = smallest - set(found), len(found) - len(unlisted)
    if not matched or retyped_pair(unlisted, lacking) or matched < min(len(unlisted), len(lacking)):
        cause = f"only {matched:,} of its {len(found):,} codes match" if matched else "none of its codes matches"
        examples = describe_mismatch(unlisted, lacking or regions)
        raise InputError(f"{path}: {cause} the regions file. {examples}{_property_hint(features, lacking)}")
    if unlisted:
        warn(f"{path}: these features are left out, as the regions file does not list them: {some_codes(unlisted)}")


def _property_hint(features: Sequence[Feature], codes: Collection[str]) -> str:
    """Return a sentence that names the property which holds most of the codes, or "" if none does."""
    held: dict[str, set[str]] = {}
    for feature in features:
        for name, value in feature.properties.items():
            if _text(value) in codes:
                held.setdefault(name, set()).add(_text(value))
    best = max(held, key=lambda name: len(held[name]), default=None)
    return f" The property {quote(best)} holds the regions' codes: rename it to 'region'." if best else ""


def _list_properties(feature: Feature) -> str:
    return f" Its properties are {some_codes(feature.properties)}." if feature.properties else ""


def _warn_if_swapped(path: Source, given: Mapping[str, Position], centres: Mapping[str, Position]) -> None:
    """Notice a swap that leaves every number in range, which only shows when two files can be compared."""
    both = [(given[code], centres[code]) for code in given.keys() & centres.keys()]
    swapped = sum(10 * math.dist(own[::-1], centre) < math.dist(own, centre) for own, centre in both)
    if swapped > len(both) / 2:
        warn(f"{path}: latitude and longitude look swapped, either here or in the regions file")


def _smallest_regions(regions: Mapping[str, Region]) -> set[str]:
    """Return the regions that need a feature, which are all but the parents."""
    return regions.keys() - {region.parent for region in regions.values()} - {UNKNOWN}


def _levels(codes: Collection[str], regions: Mapping[str, Region]) -> list[list[str]]:
    """Group the codes that can be neighbours: all the smallest regions, and the parents of each depth."""
    smallest = _smallest_regions(regions)
    levels: dict[int | None, list[str]] = {}
    for code in codes:
        levels.setdefault(None if code in smallest else len(ancestors(code, regions)), []).append(code)
    return list(levels.values())


def _property(feature: Feature, name: str) -> str:
    """Return a property as text, whatever the letter case of its name."""
    in_any_case = (value for key, value in feature.properties.items() if str(key).lower() == name)
    return _text(feature.properties.get(name, next(in_any_case, None)))


def _text(value: object) -> str:
    """Return a text or a number as a code, and anything else as ""."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip() if type(value) in (str, int, float) else ""
