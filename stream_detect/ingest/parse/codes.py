"""The series and source of a file's rows."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.factorize import Pairs
from stream_detect.ingest.formats.grid import Column, Grid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import loosely
from stream_detect.ingest.layout.column_roles import ESSENCE, RKI, Layout
from stream_detect.ingest.parse.ages import read_age_band
from stream_detect.ingest.parse.date_columns import CELLS_REMEMBERED
from stream_detect.ingest.parse.normalize_codes import by_folded, folded
from stream_detect.ingest.table import MISSING_MARKS, Table, unless_missing
from stream_detect.model.ages import AGE_STRATUM
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource, clean_code
from stream_detect.model.settings.resolved import ResolvedSettings

Codes = dict[str, NDArray[np.int32] | int]  # by field, each row's code as a number, or that of all rows

_NAMES_SHOWN = 50


class CodeCells:
    """Numbers each distinct code, and each combination of them, through all of a file's blocks."""

    def __init__(self, grid: Grid, layout: Layout, settings: ResolvedSettings, condition: str) -> None:
        self.series_sources: list[SeriesSource] = []
        self._grid, self._layout, self._settings, self._condition = grid, layout, settings, condition
        self._fields = ["condition", "region", *settings.strata, "source"]
        self._numbers: dict[str, dict[str, int]] = {name: {} for name in self._fields}
        self._combined = {name: Pairs() for name in self._fields}
        self._readers = {name: lru_cache(CELLS_REMEMBERED)(self._reader(name)) for name in self._fields}
        self._listed = {_as_retyped(code): code for code in settings.regions}

    def read(self, table: Table, but: str | None = None) -> Codes:
        """A cell that is no code is a fault in `table`."""
        codes: Codes = {}
        for name in self._fields:
            column = "age" if name == AGE_STRATUM and self._bands(name) else name
            if name != but:
                codes[name] = (
                    table.values(column, self._readers[name], 0, np.int32)
                    if column in table.columns
                    else self._number(name, self._own_condition() if name == "condition" else UNKNOWN)
                )
        return codes

    def named(self, field: str, names: Sequence[str]) -> NDArray[np.int32]:
        """Codes that are not in a column. Those of a stratum that is not configured are of no account."""
        column = Column(list(names), np.arange(len(names), dtype=np.int32))
        table = Table(self._grid.name, {field: column}, np.full(len(names), self._grid.header.place + 1))
        numbers = table.values(field, self._readers.get(field, lambda _: 0), 0, np.int32)
        table.check()
        return numbers

    def series_source_numbers(self, codes: Codes, rows: int) -> NDArray[np.int32]:
        """Each row's place in `series_sources`."""
        place = np.zeros(rows, dtype=np.int32)
        for name in self._fields:
            if not isinstance(column := codes[name], int):
                place = self._combined[name].numbers(place, column)
        if len(new := np.flatnonzero(place >= len(self.series_sources))):
            examples = new[np.unique(place[new], return_index=True)[1]]
            columns = (
                np.array(list(self._numbers[name]), dtype=object)[np.broadcast_to(codes[name], rows)[examples]]
                for name in self._fields
            )
            for condition, region, *strata, source in zip(*columns, strict=True):
                self.series_sources.append(SeriesSource(SeriesKey(condition, region, tuple(strata)), source))
        return place

    def conditions(self) -> list[str]:
        return sorted({series_source.series.condition for series_source in self.series_sources})

    def warn_of_odd_codes(self, totals_named: set[str]) -> None:
        name, series = self._grid.name, [series_source.series for series_source in self.series_sources]
        used = {"condition": {key.condition for key in series}, "region": {key.region for key in series}}
        used |= {stratum: {key.strata[at] for key in series} for at, stratum in enumerate(self._settings.strata)}
        listed = by_folded([*self._settings.regions, UNKNOWN])
        strangers = sorted(
            code for code in used["region"] - self._settings.regions.keys() if folded(code) not in listed
        )
        if self._settings.regions and strangers:
            near = next((code for code in strangers if _as_retyped(code) in self._listed), None)
            hint = f". Is {quote(near)} meant to be {quote(self._listed[_as_retyped(near)])}?" if near else ""
            warn(
                f"{name}: these regions are not in the regions file, and are counted all the same: "
                f"{_shown(strangers)}{hint}"
            )
        for field, codes in used.items():
            if len(codes) > 1 and (total := next(filter(usual.says_total, sorted(codes - totals_named)), "")):
                warn(
                    f"{name}: {field} {quote(total)} is counted like any other. If its rows are totals of the "
                    f"others, give --total {quote(f'{field}={total}')}."
                )

    def _own_condition(self) -> str:
        try:
            return clean_code(self._condition)
        except ValueError as error:
            raise InputError(f"{self._grid.name}: the condition {quote(self._condition)} {error}") from None

    def _number(self, name: str, code: str) -> int:
        return self._numbers[name].setdefault(code, len(self._numbers[name]))

    def _bands(self, name: str) -> bool:
        """Whether the stratum is made from ages in years."""
        if "age" in self._settings.strata:
            return name == "age" and bool(self._settings.input.age_bands)
        return name == AGE_STRATUM and "age" in self._layout.columns

    def _reader(self, name: str) -> Callable[[str], int]:
        readers = {"condition": _condition, "region": self._region, AGE_STRATUM: self._age_group}
        read = self._age if self._bands(name) else readers.get(name, self._code)
        return lambda cell: self._number(name, read(cell))

    def _code(self, cell: str) -> str:
        agency = self._layout.across or self._layout.dialect in (RKI, ESSENCE)
        return UNKNOWN if agency and loosely(cell) in usual.UNKNOWNS else clean_code(unless_missing(cell))

    def _region(self, cell: str) -> str:
        if cell in self._settings.regions:
            return clean_code(cell)
        if re.fullmatch(r"\d+\.0", cell) or (self._grid.typed and cell.isdigit()):
            return self._listed.get(_as_retyped(cell.removesuffix(".0"))) or self._code(cell)
        return self._code(cell)

    def _age_group(self, cell: str) -> str:
        """Where bands are configured, years and narrower bands fall into them. Other labels stay."""
        if bands := self._settings.input.age_bands:
            with suppress(ValueError):
                return read_age_band(cell, bands)
        return self._code(cell)

    def _age(self, cell: str) -> str:
        bands = self._settings.input.age_bands
        if cell in MISSING_MARKS or loosely(cell) in ("", "na", "missing", *usual.UNKNOWNS):
            return UNKNOWN
        try:
            return read_age_band(cell, bands)
        except ValueError:
            if self._layout.dialect is ESSENCE:  # as in HL7, the visit counts all the same
                return UNKNOWN
            raise


def _condition(cell: str) -> str:
    if cell in MISSING_MARKS:
        raise ValueError("is missing")
    return clean_code(cell)


def _as_retyped(code: str) -> str:
    return code.casefold().lstrip("0")


def _shown(names: Iterable[str]) -> str:
    quoted = list(map(quote, names))
    more = f", and {len(quoted) - _NAMES_SHOWN:,} more" if len(quoted) > _NAMES_SHOWN else ""
    return ", ".join(quoted[:_NAMES_SHOWN]) + more
