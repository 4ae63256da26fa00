"""One table's rows as reports, checked cell by cell."""

import datetime as dt
import difflib
import hashlib
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from stream_detect.feeds.dates import day_reader
from stream_detect.feeds.numbers import read_whole_number
from stream_detect.feeds.table import MISSING_MARKS, Table, table_from_frame, table_from_text, unless_missing
from stream_detect.feeds.text import as_utf8, read_bytes
from stream_detect.model.errors import InputError, quote, warn
from stream_detect.model.report import MAX_COUNT, MAX_ID_LENGTH, MAX_REVISION, plausible_day
from stream_detect.model.series import UNKNOWN, clean_code
from stream_detect.model.setup import Setup

_FIELDS = ("id", "condition", "region", "date", "report_date", "count", "source", "revision")
_NO_DAY = 0


@dataclass(frozen=True)
class ReportRows:
    """`frame` has `id`, `revision`, `day`, `report_day`, `count`, and a categorical column for each of `code_columns`.

    A count table has no `id` or `revision` yet: they come from its rows' content and the time of sending.
    """

    name: str
    kind: Literal["reports with ids", "case list", "count table"]
    read: list[str]  # the columns that were used
    frame: pd.DataFrame


def code_columns(setup: Setup) -> list[str]:
    # A space cannot occur in a stratum's name, so none can collide with another column.
    return ["condition", "region", *(f"stratum {name}" for name in setup.strata), "source"]


def rows_from_file(path: Path, setup: Setup, today: dt.date) -> ReportRows:
    content = as_utf8(read_bytes(path), str(path), setup.settings.input.encoding)
    table = table_from_text(content, str(path), [*_FIELDS, *setup.strata], required="date")
    return _read_rows(table, setup, today, condition_from_stem(path.stem), content)


def rows_from_frame(frame: pd.DataFrame, setup: Setup, today: dt.date, condition: str) -> ReportRows:
    table = table_from_frame(frame, "the DataFrame", [*_FIELDS, *setup.strata], required="date")
    return _read_rows(table, setup, today, condition, b"")


def condition_from_stem(stem: str) -> str:
    """`salmonella_2020` and `2020-salmonella` are both `salmonella`."""
    return re.sub(r"[-_. ]*(?<!\d)(19|20)\d\d(?!\d)", "", stem).strip("-_. ") or "cases"


def _read_rows(table: Table, setup: Setup, today: dt.date, default_condition: str, content: bytes) -> ReportRows:
    if not len(table.rows):
        raise InputError(f"{table.name}: has a header but no rows")
    if "revision" in table.columns and "id" not in table.columns:
        raise InputError(f"{table.name}: has a column 'revision' but no column 'id' to say what is revised")
    _warn_of_unread_columns(table, setup)

    def condition(cell: str) -> str:
        return clean_code(_present(cell) if "condition" in table.columns else default_condition)

    def count(cell: str) -> float:
        number = read_whole_number(cell, table.decimal_comma, MAX_COUNT)
        return np.nan if number is None else number

    columns: dict[str, Any] = {
        "condition": _codes(table, "condition", condition),
        "region": _codes(table, "region", _code_reader(setup.regions)),
        **{f"stratum {name}": _codes(table, name, _code_reader()) for name in setup.strata},
        "source": _codes(table, "source", _code_reader()),
        "day": _days(table, "date", setup, today),
        "count": table.values("count", count, 0.0, np.float64) if "count" in table.columns else 1.0,
    }
    report_day = _days(table, "report_date", setup, today)
    columns["report_day"] = np.where(report_day == _NO_DAY, columns["day"], report_day)
    if "id" in table.columns:
        columns["id"] = pd.Series(table.values("id", _read_id, ""), dtype=object)
        columns["revision"] = table.values(
            "revision", lambda cell: read_whole_number(cell, table.decimal_comma, MAX_REVISION) or 0, 0, np.int64
        )
    table.check()

    frame = pd.DataFrame(columns)
    if setup.regions and (strangers := sorted(set(frame["region"].cat.categories) - {*setup.regions, UNKNOWN})):
        shown = ", ".join(map(quote, strangers[:10])) + (", ..." if len(strangers) > 10 else "")
        warn(f"{table.name}: these regions are not in the regions file, and are counted all the same: {shown}")
    if "id" in frame:
        return ReportRows(table.name, "reports with ids", list(table.columns), frame)
    if "count" in table.columns:
        return ReportRows(table.name, "count table", list(table.columns), frame)
    return ReportRows(
        table.name, "case list", list(table.columns), frame.assign(id=_case_list_ids(content, frame), revision=0)
    )


def _warn_of_unread_columns(table: Table, setup: Setup) -> None:
    for stratum in setup.strata:
        if stratum not in table.columns:
            warn(f"{table.name}: has no column {stratum!r}, so that stratum is {UNKNOWN!r} in every row")
    if "count" not in table.columns:
        likely = ("count", "cases", "n", "number", "total", "deaths", "observed", "value")
        for name in table.unread:
            if difflib.get_close_matches(name.lower(), likely, cutoff=0.85):
                warn(f"{table.name}: each row counts as one case. If {quote(name)} holds counts, name it 'count'.")


def _present(cell: str) -> str:
    if cell in MISSING_MARKS:
        raise ValueError("is missing")
    return cell


def _read_id(cell: str) -> str:
    if len(_present(cell)) > MAX_ID_LENGTH:
        raise ValueError(f"is longer than {MAX_ID_LENGTH} characters")
    return cell


def _code_reader(listed: Collection[str] = ()) -> Callable[[str], str]:
    return lambda cell: clean_code(unless_missing(cell, listed))


def _codes(table: Table, name: str, read: Callable[[str], str]) -> Any:
    values, index = table.parse(name, read, UNKNOWN)
    return pd.Categorical(values).take(index)


def _days(table: Table, name: str, setup: Setup, today: dt.date) -> np.ndarray[Any, Any]:
    read = day_reader(table, name, setup.calendar, setup.settings.input.date_order)

    def day(cell: str) -> int:
        if name == "report_date" and cell in MISSING_MARKS:
            return _NO_DAY
        return plausible_day(read(cell), today.toordinal(), setup.calendar)

    return table.values(name, day, _NO_DAY, np.int64)


def _case_list_ids(content: bytes, frame: pd.DataFrame) -> "pd.Series[Any]":
    """Ids from the table's content and each row's place, so the same list counts once and different lists add up."""
    digest = hashlib.blake2b(content, digest_size=10)
    digest.update("\n".join(frame["condition"].cat.categories).encode())  # which may come from the file's name
    prefix = f"list-{digest.hexdigest()}-"
    return pd.Series([f"{prefix}{row}" for row in range(1, len(frame) + 1)], dtype=object)
