"""Read the latitudes and longitudes of the regions file, and refuse those that are not decimal degrees."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial

from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.parse.numbers import DASHES
from stream_detect.ingest.table import MISSING_MARKS, FieldTable
from stream_detect.model.errors import InputError, quote
from stream_detect.model.geography import Position
from stream_detect.model.series import clean_code

_BEFORE = "(?:centroid|centre|center|geo|decimal|intpt)?"
_AFTER = "(?:centroid|centre|center|dd|dec|deg|degrees|decimaldegrees|wgs84)?"
_NAMES = {
    "latitude": re.compile(f"{_BEFORE}(?:lat|latitude?|latitudine|breite|breitengrad){_AFTER}(?:n|north)?"),
    "longitude": re.compile(
        f"{_BEFORE}(?:lon|long|lng|longitude?|longitudine|lae?nge|lae?ngengrad){_AFTER}(?:e|east)?"
    ),
}
_NO_POSITION = DASHES | {".", "..", "na", "n.a.", "none", "\\n"}
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}
_DECIMAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d{1,2})?) ?°?", re.ASCII)
_WITH_MINUTES = re.compile(r"[+-]?\d{1,3} ?[°D: -] ?\d\d?(?!\d).*")
_AS_ASCII = str.maketrans("−–,º", "--.°", "\u200b\u200e\u200f")


def position_columns(names: Sequence[str]) -> dict[str, int]:
    """Return where a header has the latitude and the longitude. A second column of that name is `other latitude`."""
    normalized = [normalize_name(name) for name in names]
    columns: dict[str, int] = {}
    for field, pattern in _NAMES.items():
        found = [pos for pos, name in enumerate(normalized) if name == field]
        found = found or [pos for pos, name in enumerate(normalized) if pattern.fullmatch(name)]
        columns |= dict(zip((field, f"other {field}"), found, strict=False))
    return columns


def read_positions(table: FieldTable) -> dict[str, Position]:
    """Return the position of each region that has one. Raise `InputError` with the row and the cause of a fault."""
    if table.columns.keys().isdisjoint(_NAMES):
        return {}
    for field, partner in (("latitude", "longitude"), ("longitude", "latitude")):
        if f"other {field}" in table.columns and _cells(table, field) != _cells(table, f"other {field}"):
            raise InputError(f"{table.name}: has more than one column for the {field}. Keep only one.")
        if partner not in table.columns:
            raise InputError(f"{table.name}: has a column for the {field}, but none for the {partner}")
    latitudes, longitudes = (table.values(field, partial(_degrees, field), None) for field in _NAMES)
    table.check()
    positions: dict[str, Position] = {}
    rows: dict[Position, object] = {}
    for row, code, latitude, longitude in zip(table.rows, _cells(table, "region"), latitudes, longitudes, strict=True):
        if latitude is None and longitude is None:
            continue
        if latitude is None or longitude is None:
            given, lacking = ("longitude", "latitude") if latitude is None else ("latitude", "longitude")
            raise InputError(f"{table.name}, row {row}: has a {given} but no {lacking}. Give both or neither.")
        if positions.setdefault(clean_code(code), position := Position(latitude, longitude)) != position:
            raise InputError(f"{table.name}, row {row}: region {quote(code)} is listed twice, with different positions")
        rows.setdefault(position, row)
    if faulty := [position for position in rows if not _in_range(*position)]:
        # Some projected positions would be in range if they were swapped, so one that would not is shown first.
        worst = min(faulty, key=lambda position: _in_range(*position[::-1]))
        cause = describe_out_of_range(worst)
        if _in_range(*worst[::-1]) and not all(_in_range(*position[::-1]) for position in rows):
            cause += ". Other rows are not, so the file may also hold Cartesian coordinates, which are not degrees."
        raise InputError(f"{table.name}, row {rows[worst]}: {cause}")
    return positions


def describe_out_of_range(position: Position) -> str:
    """Say why a position is not on the Earth: its numbers are either swapped or not degrees."""
    both = f"latitude {position.latitude:.10g} and longitude {position.longitude:.10g}"
    if _in_range(*position[::-1]):
        return f"{both} look swapped, since a latitude lies between -90 and 90"
    return (
        f"{both} are not degrees, which lie within ±90 and ±180. "
        "Convert projected or Cartesian coordinates to WGS 84 (EPSG:4326)."
    )


def _in_range(latitude: float, longitude: float) -> bool:
    return abs(latitude) <= 90 and abs(longitude) <= 180


def _cells(table: FieldTable, field: str) -> list[str]:
    column = table.columns[field]
    return [column.cells[number] for number in column.index]


def _degrees(field: str, cell: str) -> float | None:
    """Read decimal degrees. They have no thousands, so a comma and a point both mark the decimals."""
    if cell in MISSING_MARKS or cell.lower() in _NO_POSITION:
        return None
    text = unicodedata.normalize("NFKC", cell.translate(_AS_ASCII)).upper().lstrip("'").strip()
    letter = next((letter for letter in "NSEW" if text.startswith(letter) or text.endswith(letter)), "")
    text = text.strip(f"{letter} ")
    if not (match := _DECIMAL.fullmatch(text)):
        if _WITH_MINUTES.fullmatch(text) and not re.fullmatch(r"\d+( \d{3})+(\.\d+)?", text):
            raise ValueError("is not degrees as a decimal number: write 52°31'12\" as 52.52")
        raise ValueError("is not degrees as a decimal number, such as 52.52 or -73.99")
    if letter not in _HEMISPHERES[field]:
        raise ValueError(f"is marked {letter}, so latitude and longitude look swapped")
    if letter and text.startswith("-"):
        raise ValueError("has both a minus sign and a hemisphere. Keep only one.")
    return -float(match[1]) if letter in ("S", "W") else float(match[1])
