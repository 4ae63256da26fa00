"""Read the condition, region, strata and source of a file's rows, which together make each row's series source."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from stream_detect.ingest.factorize import Numbers, PairFactorizer
from stream_detect.ingest.formats.grid import CellGrid, EncodedColumn
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.layout.dialects import ESSENCE, RKI
from stream_detect.ingest.parse.ages import read_age_band
from stream_detect.ingest.parse.dates import CACHED_CELLS
from stream_detect.ingest.parse.normalize_codes import by_normal_form, codes_of, normalize_code, shortened_list
from stream_detect.ingest.table import ERROR_CELLS, IS_AN_ERROR_CELL, MISSING_MARKS, FieldTable, unless_missing
from stream_detect.model.ages import AGE_STRATUM
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource, clean_code
from stream_detect.model.settings.input import as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

Codes = dict[str, Numbers | int]  # Each field has one number a row, or one for all rows.


class CodeParser:
    """This numbers each distinct code, and each combination of codes, through all of a file's blocks.

    `condition` is used if the file has no such column.
    """

    def __init__(self, grid: CellGrid, layout: Layout, settings: ResolvedSettings, condition: str) -> None:
        self.series_sources: list[SeriesSource] = []
        self._grid, self._layout, self._settings, self._condition = grid, layout, settings, condition
        self._fields = ["condition", "region", *settings.strata, "source"]
        self._numbers: dict[str, dict[str, int]] = {name: {} for name in self._fields}
        # For each field and code, this is the first cell that gave it, which advice can name.
        self.cells: dict[str, dict[str, str]] = {name: {} for name in self._fields}
        self._combined = {name: PairFactorizer() for name in self._fields}
        self._readers = {name: lru_cache(CACHED_CELLS)(self._reader(name)) for name in self._fields}
        self._listed = {_without_zeros(code): code for code in settings.regions}

    def read(self, table: FieldTable, skip: str | None = None) -> Codes:
        """Return the codes of every field except `skip`. A cell that is no valid code adds an error to `table`."""
        codes: Codes = {}
        for name in self._fields:
            if name == skip:
                continue
            column = "age" if name == AGE_STRATUM and self._is_from_ages(name) else name
            if column in table.columns:
                codes[name] = table.values(column, self._readers[name], 0, np.int32)
            else:
                codes[name] = self._number(name, self._default_condition() if name == "condition" else UNKNOWN)
        return codes

    def read_names(self, field: str, names: Sequence[str]) -> Numbers:
        """Return the numbers of codes that come from elsewhere than a column, such as a wide table's header.

        If `field` is a stratum that the monitor does not use, they are all 0.
        """
        column = EncodedColumn(list(names), np.arange(len(names), dtype=np.int32))
        table = FieldTable(self._grid.name, {field: column}, np.full(len(names), self._grid.header.pos + 1))
        numbers = table.values(field, self._readers.get(field, lambda _: 0), 0, np.int32)
        table.check()
        return numbers

    def series_source_numbers(self, codes: Codes, rows: int) -> Numbers:
        """Return each row's index into `series_sources`, and add the combinations that are new."""
        numbers = np.zeros(rows, dtype=np.int32)
        for name in self._fields:
            if not isinstance(column := codes[name], int):
                numbers = self._combined[name].numbers(numbers, column)
        if len(new := np.flatnonzero(numbers >= len(self.series_sources))):
            examples = np.empty(numbers.max() + 1 - len(self.series_sources), dtype=np.intp)
            examples[numbers[new] - len(self.series_sources)] = new  # Any row of a combination will do.
            columns = (
                np.array(list(self._numbers[name]), dtype=object)[np.broadcast_to(codes[name], rows)[examples]]
                for name in self._fields
            )
            for condition, region, *strata, source in zip(*columns, strict=True):
                self.series_sources.append(SeriesSource(SeriesKey(condition, region, tuple(strata)), source))
        return numbers

    def count_unknown(self, field: str, codes: Codes) -> int:
        """Count the rows whose code for a field is not known."""
        if (number := self._numbers[field].get(UNKNOWN)) is None:
            return 0
        return int(np.count_nonzero(np.equal(codes[field], number)))

    def conditions(self) -> list[str]:
        return sorted({series_source.series.condition for series_source in self.series_sources})

    def warn_of_odd_codes(self, series_sources: Sequence[SeriesSource], totals_named: set[str]) -> None:
        """Warn of regions that are not listed, and of codes such as `All` that are not among `totals_named` yet."""
        name, regions = self._grid.name, self._settings.regions
        columns = zip(*map(codes_of, series_sources), strict=True)
        used = {field: set(codes) for field, codes in zip(self._fields, columns, strict=False)}
        listed = by_normal_form([*regions, UNKNOWN])
        unlisted = sorted(code for code in used["region"] if code not in regions and normalize_code(code) not in listed)
        if regions and unlisted:
            near = next((code for code in unlisted if _without_zeros(code) in self._listed), None)
            hint = f". Is {quote(near)} meant to be {quote(self._listed[_without_zeros(near)])}?" if near else ""
            shown = shortened_list(list(map(quote, unlisted)), 50)
            warn(f"{name}: these regions are not in the regions file, and are counted all the same: {shown}{hint}")
        for field, codes in used.items():
            if (
                self._settings.input.find_totals
                and len(codes) > 1
                and (total := next(filter(usual.says_total, sorted(codes - totals_named)), ""))
            ):
                warn(
                    f"{name}: {field} {quote(total)} is counted like any other. If its rows are totals of the "
                    f"others, give --total {quote(f'{field}={total}')}."
                )

    def _default_condition(self) -> str:
        try:
            return clean_code(self._condition)
        except ValueError as error:
            raise InputError(f"{self._grid.name}: the condition {quote(self._condition)} {error}") from None

    def _number(self, name: str, code: str) -> int:
        return self._numbers[name].setdefault(code, len(self._numbers[name]))

    def _is_from_ages(self, name: str) -> bool:
        """Say whether a stratum is made by putting ages into bands."""
        if "age" in self._settings.strata:
            return name == "age" and bool(self._settings.input.age_bands)
        return name == AGE_STRATUM and "age" in self._layout.columns

    def _reader(self, name: str) -> Callable[[str], int]:
        readers = {"condition": _condition, "region": self._region, AGE_STRATUM: self._age_group}
        read = self._age if self._is_from_ages(name) else readers.get(name, self._code)
        missing = set(as_tuple(self._settings.input.missing)) - set(self._settings.regions if name == "region" else ())

        def number(cell: str) -> int:
            if cell in ERROR_CELLS and cell not in missing:
                raise ValueError(IS_AN_ERROR_CELL)
            code = read("" if cell in missing else cell)
            self.cells[name].setdefault(code, cell)
            return self._number(name, code)

        return number

    def _code(self, cell: str) -> str:
        agency = self._layout.wide_columns or self._layout.dialect in (RKI, ESSENCE)
        return UNKNOWN if agency and normalize_name(cell) in usual.UNKNOWNS else clean_code(unless_missing(cell))

    def _region(self, cell: str) -> str:
        """Read a region. If a spreadsheet took its code for a number, the regions file gives the zeros back."""
        if cell in self._settings.regions:
            return clean_code(cell)
        if re.fullmatch(r"\d+\.0", cell) or (self._grid.typed and cell.isdigit()):
            return self._listed.get(_without_zeros(cell.removesuffix(".0"))) or self._code(cell)
        return self._code(cell)

    def _age_group(self, cell: str) -> str:
        """Read an age group. Ages and narrow groups fall into any configured bands, and other labels stay."""
        if bands := self._settings.input.age_bands:
            with suppress(ValueError):
                return read_age_band(cell, bands)
        return self._code(cell)

    def _age(self, cell: str) -> str:
        bands = self._settings.input.age_bands
        if cell in MISSING_MARKS or normalize_name(cell) in ("", "na", "missing", *usual.UNKNOWNS):
            return UNKNOWN
        try:
            return read_age_band(cell, bands)
        except ValueError:
            if self._layout.dialect is ESSENCE:  # As in HL7, a visit with a bad age still counts.
                return UNKNOWN
            raise


def _condition(cell: str) -> str:
    if cell in MISSING_MARKS:
        raise ValueError("is missing")
    return clean_code(cell)


def _without_zeros(code: str) -> str:
    return code.casefold().lstrip("0")
