"""Print how files would be read, for `detect --explain`."""

import datetime as dt
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click
import msgspec
import numpy as np

from stream_detect.cli.options import InputFiles
from stream_detect.cli.printing import print_table
from stream_detect.cli.reading import with_options
from stream_detect.ingest.reader import ReportReader
from stream_detect.ingest.reading_record import ReadingRecord
from stream_detect.ingest.report_chunks import build_ledger
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.errors import quote
from stream_detect.model.settings.input import InputSettings, as_tuple
from stream_detect.model.settings.resolved import ResolvedSettings

_PERIODS_SHOWN = 3
_COLUMNS_SHOWN = 60


def explain_files(files: InputFiles, settings: ResolvedSettings) -> None:
    """Read the files as `detect` would, and print what was decided. No detector runs, and no file is written.

    Bad rows are listed among the rows that are left out, so that the rest of the reading can be seen too.
    """
    settings, now = with_options(settings, files), dt.datetime.now(dt.UTC)
    reader = ReportReader(settings, settings.calendar.date_of(now), skip_invalid=True, stdin_name=files.stdin_name)
    tables = reader.read_files(files.paths)
    click.echo("\n".join(reader.notes))
    for record in reader.records:
        click.echo(f"\nColumns of {record.rows.name}")
        print_table(["column", "role"], _roles(record, settings.input))
        click.echo("\nLeft out")
        click.echo("\n".join(_left_out(record, files.skip_invalid)) or "Nothing is left out.")
    click.echo("\nFirst and last periods")
    print_table(["condition", "period", "first day", "total", "missing counts"], _periods(tables, settings, now))
    for table, records in _by_input_table(reader.records, settings.input).items():
        names = ", ".join(record.rows.name for record in records)
        click.echo(
            f"\n# Put this in the settings, so that every export is read like {' '.join(names.split())}.\n{table}"
        )


def _roles(record: ReadingRecord, options: InputSettings) -> list[tuple[str, str]]:
    layout, roles = record.layout, {}
    for pos, name in enumerate(record.names):
        roles[pos] = "not read; rows that differ in it are combined" if name in record.summed else "not read"
    for field, positions in layout.alternatives.items():
        roles |= dict.fromkeys(positions, f"not read; it could also be the {field}")
    for name in options.where:
        roles |= {pos: "chooses rows" for pos, each in enumerate(record.names) if each.casefold() == name.casefold()}
    roles |= dict.fromkeys(layout.wide_columns, f"the counts of this {layout.wide_field}")
    roles |= {pos: field for field, pos in layout.columns.items()}
    if options.cumulative and "count" in layout.columns:
        roles[layout.columns["count"]] = "count, as a running total"
    hidden = set(layout.wide_columns[_COLUMNS_SHOWN:])
    rows = [(_one_line(record.names[pos]), role) for pos, role in roles.items() if pos not in hidden]
    return [*rows, (f"{len(hidden):,} more", f"the counts of this {layout.wide_field}")] if hidden else rows


def _left_out(record: ReadingRecord, skips: bool) -> Iterator[str]:
    findings, bad_rows = record.findings, record.bad_rows
    if record.not_chosen:
        yield f"{record.not_chosen:,} rows are not among those that --where or input.where chooses."
    if record.declared_totals:
        yield f"{record.declared_totals:,} rows are declared to be totals, or have a label such as Total for a date."
    for name in record.total_columns:
        yield f"The column {quote(name)} is a total of the others."
    if findings.left_out:
        yield f"{findings.left_out:,} counts overlap others:"
        for name, labels in findings.totals.items():
            yield f"  The totals with {name} {', '.join(map(quote, labels))} are left out, and their parts are read."
        for name, label in findings.where.items():
            yield f"  The total with {name} {quote(label)} is read, and its parts are left out."
        for name in findings.mixed:
            yield f"  In {name}, either a total or its parts are read, depending on what each series has."
    if bad_rows.count:
        fate = "are skipped" if skips else "would stop the command, unless you give --skip-invalid"
        yield f"{bad_rows.count:,} bad rows {fate}:"
        yield from (f"  {line}" for line in (*bad_rows.first, bad_rows.advice) if line)


def _periods(tables: Sequence[ReportRows], settings: ResolvedSettings, now: dt.datetime) -> list[tuple[Any, ...]]:
    """Return the totals of each condition's first and last periods with reports, after all revisions."""
    ledger, calendar = build_ledger(tables, settings, now), settings.calendar
    names, condition_of = np.unique([each.series.condition for each in ledger.series_sources], return_inverse=True)
    totals: Counter[tuple[int, int]] = Counter()
    missing: Counter[tuple[int, int]] = Counter()
    for bucket in ledger.buckets.values():
        series_sources, periods, counts, lacking = (bucket.entries[name] for name in bucket.entries.dtype.names or ())
        keys, index = np.unique(
            periods.astype(np.int64) * len(names) + condition_of[series_sources], return_inverse=True
        )
        for key, count, lack in zip(
            keys.tolist(), np.bincount(index, counts), np.bincount(index, lacking), strict=True
        ):
            totals[key % len(names), key // len(names)] += int(count)
            missing[key % len(names), key // len(names)] += int(lack)
    for table in tables if len(names) == 1 else ():  # A period whose counts are all zero has no entry.
        totals.update({(0, calendar.period_of(day)): 0 for day in table.days if calendar.count_on == "date"})
    by_condition: dict[int, list[int]] = {}
    for condition, period in sorted(totals):
        by_condition.setdefault(condition, []).append(period)
    return [
        (
            str(names[condition]),
            calendar.label(period),
            str(calendar.first_date(period)),
            totals[condition, period],
            missing[condition, period],
        )
        for condition, filled in by_condition.items()
        for period in sorted({*filled[:_PERIODS_SHOWN], *filled[-_PERIODS_SHOWN:]})
    ]


def _by_input_table(records: Sequence[ReadingRecord], options: InputSettings) -> dict[str, list[ReadingRecord]]:
    """Group the files by the text of the `[input]` table that fixes their reading."""
    grouped: dict[str, list[ReadingRecord]] = {}
    for record in records:
        lines = ["[input]", *(f"{key} = {_toml(value)}" for key, value in _fixed(record, options).items())]
        if record.findings.looks_cumulative:
            lines.append("# The counts look like running totals. If they are, add: cumulative = true")
        grouped.setdefault("\n".join(lines), []).append(record)
    return grouped


def _fixed(record: ReadingRecord, options: InputSettings) -> dict[str, Any]:
    """Return the user's own keys under `[input]`, together with every choice that was made for this file."""
    defaults, layout, findings = msgspec.to_builtins(InputSettings()), record.layout, record.findings
    keys = {key: value for key, value in msgspec.to_builtins(options).items() if value != defaults[key]}
    columns = {field: record.names[pos] for field, pos in layout.columns.items() if record.names[pos]}
    if layout.wide_columns:
        keys["layout"] = "wide"
    else:
        columns |= {field: "" for field in ("region", "count") if field not in layout.columns}
    totals = {name: as_tuple(labels) for name, labels in options.totals.items()}
    for name, labels in findings.totals.items():
        totals[name] = (*totals.get(name, ()), *labels)
    keys |= {
        "columns": options.columns | columns,
        "totals": totals,
        "where": options.where | findings.where,
        "date_order": record.date_order,
    }
    return {key: keys[key] for key in defaults if keys.get(key) not in (None, {})}


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(each)}"
            for key, each in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _one_line(name: str) -> str:
    return name if name.isprintable() and name else quote(name)
