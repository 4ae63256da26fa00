"""Read and validate the settings file, `monitor.toml`, and the files of regions and populations that it names."""

import re
import tomllib
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import msgspec
from msgspec import Struct

from stream_detect.ingest.formats.encodings import as_utf8, read_bytes
from stream_detect.ingest.geography.boundaries import add_boundaries
from stream_detect.ingest.geography.population import read_population
from stream_detect.ingest.geography.regions import read_regions
from stream_detect.ingest.geography.sources import InMemory, Source
from stream_detect.methods.mem.method import DefaultMemOptions
from stream_detect.methods.registry import default_detectors, find_options, method_names
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.scan.region_map import ScanMap
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.settings.monitor import DefaultDetectors, DetectorSettings, Settings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.slow_imports import is_pandas_imported, pd

MAX_SETTINGS_BYTES = 2**20

Record = TypeVar("Record", bound=Struct)


def load_settings(path: Path | None) -> ResolvedSettings:
    """Return the settings in the file, or the defaults if there is no file. Raise InputError if one is wrong."""
    if path is None:
        return build_settings({}, Path())
    try:
        raw = tomllib.loads(as_utf8(read_bytes(path, MAX_SETTINGS_BYTES), str(path)).decode())
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    return build_settings(raw, path.parent, str(path))


def build_settings(raw: Mapping[str, Any], folder: Path, name: str = "settings") -> ResolvedSettings:
    """Validate settings that have the shape of the TOML file, and read the files that they name.

    Args:
        raw: The tables and keys, as `tomllib` returns them. A DataFrame may stand for the file of regions or of
            populations, and for a list of tables. A GeoJSON dictionary or a GeoDataFrame may stand for the boundaries.
        folder: The folder to which the paths in the settings are relative.
        name: What an error message calls the settings, such as the path of their file.
    """
    raw, in_memory = _set_aside_objects(raw)
    try:
        settings = _build_record({key: value for key, value in raw.items() if key != "detector"}, Settings, "")
        detectors = _detectors(_as_tables(raw.get("detector", [])))
        settings = msgspec.structs.replace(settings, detector=tuple(options for _, options in detectors))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    series = settings.series

    def source(path: str) -> Source:
        return in_memory.get(path) or folder / path

    regions, positions = read_regions(source(series.regions), settings) if series.regions else ({}, {})
    if series.boundaries:
        regions, positions = add_boundaries(source(series.boundaries), regions, positions)
    population, censuses = read_population(source(series.population) if series.population else None, settings, regions)
    tables = msgspec.structs.asdict(settings)
    tables["boundaries_source"] = series.boundaries and (
        in_memory.get(series.boundaries) or (folder / series.boundaries).resolve()
    )
    resolved = ResolvedSettings(
        **tables, regions=regions, population=population, positions=positions, censuses=censuses
    )
    for number, options in detectors:
        check_detector(options, resolved, f"{name}: detector[{number}]")
    return resolved


def _set_aside_objects(raw: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[str, InMemory]]:
    """Put a name in place of each object that stands for a file. Return the settings, and the objects by name."""
    if not isinstance(series := raw.get("series"), Mapping):
        return raw, {}
    series, objects = dict(series), {}
    for key in ("regions", "population", "boundaries"):
        value = series.get(key)
        is_geojson = hasattr(value, "__geo_interface__") or (isinstance(value, dict) and "type" in value)
        if (is_pandas_imported() and isinstance(value, pd.DataFrame)) or (key == "boundaries" and is_geojson):
            series[key] = name = f"<series.{key}>"
            objects[name] = InMemory(f"series.{key}", value)
    return {**raw, "series": series}, objects


def _as_tables(value: object) -> object:
    """Return a DataFrame's rows as a list of tables, without their empty cells. Return any other value as it is."""
    if not is_pandas_imported() or not isinstance(value, pd.DataFrame):
        return value
    rows = value.convert_dtypes().to_dict("records")  # An empty cell has made a column of whole numbers into floats.
    return [{key: cell for key, cell in row.items() if pd.isna(cell) is not True} for row in rows]


def check_detector(options: DetectorSettings, settings: ResolvedSettings, name: str) -> None:
    """Raise InputError, which calls the detector `name`, if it needs a population or a map that the settings lack."""
    if isinstance(options, ScanOptions) and (problem := ScanMap(options, settings).problem()):
        raise InputError(f"{name} {problem}")
    if options.needs_population and not settings.population.given:
        raise InputError(
            f"{name} needs a population: name a file in series.population, "
            "or give the file in series.regions a column 'population'"
        )


def _detectors(raw: object) -> list[tuple[int, DetectorSettings]]:
    """Return the detectors of the `[[detector]]` tables, each with its table's number. No table means the defaults."""
    if not isinstance(raw, list | tuple):
        raise InputError("detector: must be a list of tables: write [[detector]] above each")
    tables = [_detector_table(table, f"detector[{number}]") for number, table in enumerate(raw)] or [DefaultDetectors()]
    listed = [table for table in tables if isinstance(table, DetectorSettings)]
    detectors = [
        (number, options)
        for number, table in enumerate(tables)
        for options in (default_detectors(table, listed) if isinstance(table, DefaultDetectors) else [table])
    ]
    # The default detector of seasons keeps clear of the conditions that a listed one watches.
    named = [(number, options) for number, options in detectors if not isinstance(options, DefaultMemOptions)]
    for (earlier, other), (number, options) in combinations(named, 2):
        disjoint = other.conditions and options.conditions and set(other.conditions).isdisjoint(options.conditions)
        if other.label == options.label and not disjoint:
            own = [each for each in (number, earlier) if isinstance(tables[each], DetectorSettings)]
            if not own:
                raise InputError(f"detector[{number}]: detector[{earlier}] already gives these conditions the defaults")
            which = "another" if len(own) == 2 else "a default"
            raise InputError(
                f"detector[{own[0]}].name: {options.label!r} names {which} detector of the same conditions; set a name"
            )
    return detectors


def _detector_table(table: object, path: str) -> DetectorSettings | DefaultDetectors:
    """Validate one `[[detector]]` table against the options of its method."""
    if not isinstance(table, Mapping) or "method" not in table:
        raise InputError(f"{path}.method: is required; valid: {', '.join(method_names())}")
    options = {key: table[key] for key in table if key != "method"}
    if table["method"] == "default":
        return _build_record(options, DefaultDetectors, f"{path}.")
    try:
        options_type = find_options(table["method"])
    except InputError as error:
        raise InputError(f"{path}.method: {error}") from error
    return _build_record(options, options_type, f"{path}.")


def _build_record(raw: object, kind: type[Record], path: str) -> Record:
    """Build a record field by field, so that an error can name the key and quote the value."""
    if not isinstance(raw, Mapping):
        raise InputError(f"{path.rstrip('.')}: must be a table, not {quote(raw)}")
    types = {field.name: field.type for field in msgspec.structs.fields(kind)}
    values = {}
    for key, value in raw.items():
        if key not in types:
            raise InputError(f"{path}{key}: is not a setting; {nearest(str(key), types)}")
        if _is_table(types[key]):
            values[key] = _build_record(value, types[key], f"{path}{key}.")
            continue
        if get_origin(types[key]) is tuple and _is_table(item := get_args(types[key])[0]):
            if not isinstance(value := _as_tables(value), list | tuple):
                raise InputError(f"{path}{key}: must be a list of tables: write [[{path}{key}]] above each")
            values[key] = tuple(
                _build_record(table, item, f"{path}{key}[{number}].") for number, table in enumerate(value)
            )
            continue
        try:
            values[key] = msgspec.convert(str(value) if isinstance(value, Path) else value, types[key])
        except msgspec.ValidationError as error:
            raise InputError(f"{path}{key}: {quote(value)} is not valid; {_advice(value, types[key], error)}") from None
    for field in msgspec.structs.fields(kind):
        if field.required and field.name not in values:
            raise InputError(f"{path}{field.name}: is required")
    try:
        return kind(**values)
    except ValueError as error:
        raise InputError(f"{path}{error}") from None


def _is_table(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, Struct)


def _advice(value: object, kind: Any, error: msgspec.ValidationError) -> str:
    """Say what would be valid: the nearest of a fixed list of choices, or else msgspec's message without its markup."""
    schema = msgspec.json.schema(kind)
    choices = [str(choice) for part in schema.get("anyOf", [schema]) for choice in part.get("enum", [])]
    if choices and ("anyOf" not in schema or isinstance(value, str)):
        return nearest(str(value), choices)
    text = re.sub(r" - at `\$.*", "", str(error)).replace("`", "").replace(" | null", "")
    return text[0].lower() + text[1:]
