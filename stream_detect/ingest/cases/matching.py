"""Find the reports of a running monitor in the user's own HL7 messages, or in a list of visits or cases."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import IO

from stream_detect.ingest.formats.archives import head_of, open_unpacked, size_of, too_large
from stream_detect.ingest.formats.encodings import MAX_WHOLE_BYTES
from stream_detect.ingest.formats.grid import Header, requiring_column
from stream_detect.ingest.formats.recognition import grid_of
from stream_detect.ingest.hl7.batch_files import split_messages
from stream_detect.ingest.hl7.identifiers import Identifiers, hashed_part
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.ingest.hl7.recognition import HEAD_BYTES, is_hl7
from stream_detect.ingest.hl7.segments import MessageError
from stream_detect.ingest.hl7.visit_ids import read_visit_key, visit_id
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.settings.resolved import ResolvedSettings

_ID_NAMES = ("visitnumber", "cbiosenseid", "visitid", "id", "caseid", "reportid", "recordid", "fallid")
_SOURCE_NAMES = ("facility", "facilityid", "source")

OwnRecord = dict[str, str]


class Matcher:
    """Hashes the numbers in the user's files as the listener did, and keeps the records of the wanted reports.

    Args:
        sources: The source of each wanted report, by its id. For a visit, that is the facility.
        settings: The monitor's settings. `input.columns` may name a list's columns `id` and `source`.

    Attributes:
        found: The distinct records that each report has matched, by its id. Each maps column names to cells.
    """

    def __init__(self, sources: Mapping[str, str], settings: ResolvedSettings) -> None:
        self.found: dict[str, list[OwnRecord]] = {}
        self._settings = settings
        self._wanted: dict[str, list[str]] = defaultdict(list)
        self._facilities = {source for each, source in sources.items() if (hashed_part(each) or "").startswith("visit")}
        for report_id in sources:
            self._wanted[hashed_part(report_id) or report_id].append(report_id)

    @cached_property
    def _key(self) -> bytes:
        return read_visit_key()

    @cached_property
    def _reader(self) -> MessageReader:
        return MessageReader(self._settings, self._key, self._note_identifiers)

    def read(self, path: Path) -> None:
        """Look for the reports in one file."""
        name = str(path)
        with open_unpacked(path, name) as file:
            if is_hl7(head_of(file, HEAD_BYTES)):
                self._read_messages(file, name)
                return
            with requiring_column(name, "visit_number", ". Name the column of visit numbers with --column id=NAME."):
                for candidates, record in self._read_list(file, name):
                    for candidate in candidates:
                        self._note(candidate, record)

    def _note(self, candidate: str, record: OwnRecord) -> None:
        for report_id in self._wanted.get(candidate, ()):
            if record not in (known := self.found.setdefault(report_id, [])):
                known.append(record)

    def _note_identifiers(self, hashed: str, identifiers: Identifiers) -> None:
        self._note(hashed, identifiers._asdict())

    def _read_messages(self, file: IO[bytes], name: str) -> None:
        if size_of(file) > MAX_WHOLE_BYTES:
            raise too_large(name, MAX_WHOLE_BYTES)
        now, problems = dt.datetime.now(dt.UTC), []
        for number, message in enumerate(split_messages(head_of(file, size_of(file)), name), 1):
            try:
                self._reader.read(message, now)
            except MessageError as error:
                problems.append(f"message {number}: {error}")
        if problems:
            warn(f"{name}: {len(problems):,} of its messages could not be read. The first is {problems[0]}")

    def _read_list(self, file: IO[bytes], name: str) -> Iterator[tuple[list[str], OwnRecord]]:
        """Yield each row that matches, with the ids that it stands for."""
        named = self._settings.input.columns
        id_names = [normalize_name(named["id"])] if named.get("id") else _ID_NAMES
        source_names = [normalize_name(named["source"])] if "source" in named else _SOURCE_NAMES

        def find(rows: Sequence[list[str]]) -> Header | None:
            return next(
                (Header(pos, row) for pos, row in enumerate(rows) if _position(row, id_names) is not None), None
            )

        grid = grid_of(file, name, find, self._settings.input)
        id_pos = _position(grid.names, id_names)
        source_pos = None if named.get("source") == "" else _position(grid.names, source_names)
        assert id_pos is not None
        if source_pos is None and named.get("source"):
            raise InputError(f"{name}: has no column {quote(named['source'])} for the source")
        if source_pos is None and len(self._facilities) > 1:
            warn(
                f"{name}: names no facility, so a visit number also matches another facility's visit with that number. "
                "Check the column 'source', or name the column of facilities with --column source=NAME."
            )
        names = [each if each not in grid.names[:pos] else f"{each} ({pos + 1})" for pos, each in enumerate(grid.names)]
        for block in grid.blocks():
            numbers = block.text(id_pos).to_pylist()
            sources = [""] * len(numbers) if source_pos is None else block.text(source_pos).to_pylist()
            ids = [self._wanted_ids(number, source) for number, source in zip(numbers, sources, strict=True)]
            if rows := [pos for pos, candidates in enumerate(ids) if candidates]:
                cells = zip(*(block.text(pos).take(rows).to_pylist() for pos in range(len(names))), strict=True)
                for pos, row in zip(rows, cells, strict=True):
                    yield ids[pos], dict(zip(names, row, strict=True))

    def _wanted_ids(self, number: str, facility: str) -> list[str]:
        """Return the wanted ids that a row may have. `send` hashes the number in a table of visits with no facility."""
        facilities = ["", *([facility] if facility else self._facilities)] if self._facilities else []
        candidates = [number, *(visit_id(self._key, each, number) for each in facilities)]
        return [candidate for candidate in candidates if candidate in self._wanted]


def _position(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    normalized = [normalize_name(name) for name in names]
    return next((normalized.index(name) for name in wanted if name in normalized), None)
