"""Read JSON Lines, or a JSON list of objects. The objects' keys are the columns, and so are the keys of `strata`."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from stream_detect.ingest.formats.delimited import TextBlocks
from stream_detect.ingest.formats.grid import Block, BrokenRow, CellGrid, HeaderFinder, NoHeaderError, array_of
from stream_detect.model.errors import InputError

Record = dict[str, Any]
Records = tuple[list[Record], Sequence[int], dict[int, BrokenRow]]

_UNREADABLE = (msgspec.DecodeError, RecursionError)
_OBJECT_DECODER = msgspec.json.Decoder(Record)


def json_grid(text: TextBlocks, name: str, find: HeaderFinder, whole: list[Record] | None = None) -> CellGrid:
    """Open JSON as a grid. `whole` holds the objects if they are already decoded, and else `text` has one a line."""

    def parts() -> Iterator[Records]:
        return _records(text) if whole is None else iter([(whole, range(1, len(whole) + 1), {})])

    # Any line may be the first to have a key.
    keys: dict[str, None] = {}
    strata: dict[str, None] = {}
    first_error = ""
    for records, _, broken in parts():
        keys |= dict.fromkeys(chain.from_iterable(records))
        if "strata" in keys:
            strata |= dict.fromkeys(chain.from_iterable(map(_strata, records)))
        first_error = first_error or next((f"{name}, row {row}: {each.cause}" for row, each in broken.items()), "")
    keys.pop("strata", None)
    names = list(keys | strata)
    if not (header := find([names])):
        raise InputError(first_error) if first_error else NoHeaderError(name, [names])

    def block(records: list[Record], rows: Sequence[int], broken: dict[int, BrokenRow]) -> Block:
        def cells(pos: int) -> Any:
            key = names[pos]
            if key in strata:
                return array_of([_strata(record).get(key, record.get(key)) for record in records])
            default = 1 if key == "count" else None  # As on the topic, a report that has no count is one case.
            return array_of([record.get(key, default) for record in records])

        return Block(cells, np.array(rows), broken)

    return CellGrid(name, header, lambda: (block(*part) for part in parts() if part[0]), text, typed=True)


def records_of_list(content: bytes, name: str) -> list[Record]:
    """Decode a JSON list of objects, or raise `InputError`."""
    try:
        return msgspec.json.decode(content, type=list[Record])
    except _UNREADABLE as error:
        raise InputError(f"{name}: is not a JSON list of objects: {error}") from None


def records_within(content: bytes) -> list[Record] | None:
    """Return the only list of objects inside a JSON object, as web services send it.

    Return None if there is no such list, or if the object is itself a report.
    """
    try:
        whole = _OBJECT_DECODER.decode(content)
    except _UNREADABLE:
        return None
    lists = [each for each in whole.values() if isinstance(each, list) and set(map(type, each)) == {dict}]
    return lists[0] if len(lists) == 1 and not whole.keys() & {"date", "condition"} else None


def _strata(record: Record) -> Record:
    return strata if isinstance(strata := record.get("strata"), dict) else {}


def _records(text: TextBlocks) -> Iterator[Records]:
    first = 1
    for part in text():
        lines = part.removesuffix(b"\n").split(b"\n")
        try:
            records: Records = list(map(_OBJECT_DECODER.decode, lines)), range(first, first + len(lines)), {}
        except _UNREADABLE:
            records = _one_by_one(lines, first)
        yield records
        first += len(lines)


def _one_by_one(lines: list[bytes], first: int) -> Records:
    records, rows, broken = [], [], {}
    for row, line in enumerate(lines, first):
        if line := line.strip().removeprefix("\ufeff".encode()):
            rows.append(row)
            try:
                records.append(_OBJECT_DECODER.decode(line))
            except _UNREADABLE as error:
                records.append({})
                broken[row] = BrokenRow(f"is not one JSON object on one line: {error}", [line.decode()])
    return records, rows, broken
