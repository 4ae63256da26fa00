"""Read and validate the settings file, `monitor.toml`, and the files of regions and populations that it names."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import msgspec
from msgspec import Struct

from stream_detect.ingest.formats.encodings import as_utf8, read_bytes
from stream_detect.ingest.geography.boundaries import add_boundaries
from stream_detect.ingest.geography.population import read_population
from stream_detect.ingest.geography.regions import read_regions
from stream_detect.methods.registry import DEFAULT_METHODS, METHODS, find_options, method_names
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.scan.region_map import ScanMap
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.settings.monitor import DetectorSettings, Settings
from stream_detect.model.settings.resolved import ResolvedSettings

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
        raw: The tables and keys, as `tomllib` returns them.
        folder: The folder to which the paths in the settings are relative.
        name: What an error message calls the settings, such as the path of their file.
    """
    try:
        settings = _build_record({key: value for key, value in raw.items() if key != "detector"}, Settings, "")
        settings = msgspec.structs.replace(settings, detector=_detectors(raw.get("detector", [])))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    series = settings.series
    regions, positions = read_regions(folder / series.regions, settings) if series.regions else ({}, {})
    if series.boundaries:
        regions, positions = add_boundaries(folder / series.boundaries, regions, positions)
    population, censuses = read_population(folder / series.population if series.population else None, settings, regions)
    tables = msgspec.structs.asdict(settings)
    resolved = ResolvedSettings(
        **tables, regions=regions, population=population, positions=positions, censuses=censuses
    )
    for number, options in enumerate(settings.detector):
        check_detector(options, resolved, f"{name}: detector[{number}]")
    return resolved


def check_detector(options: DetectorSettings, settings: ResolvedSettings, name: str) -> None:
    """Raise InputError, which calls the detector `name`, if it needs a population or a map that the settings lack."""
    if isinstance(options, ScanOptions) and (problem := ScanMap(options, settings).problem()):
        raise InputError(f"{name} {problem}")
    if options.needs_population and not settings.population.given:
        raise InputError(
            f"{name} needs a population: name a file in series.population, "
            "or give the file in series.regions a column 'population'"
        )


def _detectors(raw: object) -> tuple[DetectorSettings, ...]:
    """Validate each `[[detector]]` table against the options of its method. With no table, return the defaults."""
    if not isinstance(raw, list | tuple):
        raise InputError("detector: must be a list of tables: write [[detector]] above each")
    if not raw:
        return tuple(METHODS[name].Options() for name in DEFAULT_METHODS)
    detectors: list[DetectorSettings] = []
    for number, table in enumerate(raw):
        path = f"detector[{number}]"
        if not isinstance(table, Mapping) or "method" not in table:
            raise InputError(f"{path}.method: is required; valid: {', '.join(method_names())}")
        try:
            options_type = find_options(table["method"])
        except InputError as error:
            raise InputError(f"{path}.method: {error}") from error
        options = _build_record({key: table[key] for key in table if key != "method"}, options_type, f"{path}.")
        for other in detectors:
            disjoint = other.conditions and options.conditions and set(other.conditions).isdisjoint(options.conditions)
            if other.label == options.label and not disjoint:
                raise InputError(
                    f"{path}.name: {options.label!r} names another detector of the same conditions; set a name"
                )
        detectors.append(options)
    return tuple(detectors)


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
            if not isinstance(value, list | tuple):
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
