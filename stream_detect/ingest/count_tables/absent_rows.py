"""Notice a table in which an absent row means that nothing was reported, and not that there was no case."""

import datetime as dt
import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_detect.ingest.count_tables.count_table import CountTable, summed
from stream_detect.ingest.report_rows import MISSING_COUNT
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import UNKNOWN, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings

_MIN_DATES = 6
_MIN_FILLED_SHARE = 0.95
_NEVER_ZERO = 4  # A series whose counts are all at least this large is unlikely to have a week with no case.
_ZEROS_LISTED = 0.02


def warn_of_absent_rows(table: CountTable, settings: ResolvedSettings) -> None:
    """Warn if a series begins late, ends early or has gaps, in a table that otherwise lists every series on every date.

    A table that leaves out its zeros has gaps in its rare series, or lists no zero and has small counts.
    """
    numbers: dict[SeriesKey, int] = {}
    series = np.array([numbers.setdefault(each.series, len(numbers)) for each in table.series_sources])[table.of_groups]
    if table.sample.rows.all():
        return
    keys, days, filled = list(numbers), table.sample_days, summed(table.sample.rows, series) > 0
    begun, ended = np.maximum.accumulate(filled, axis=1), ~np.maximum.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
    if filled.sum() < _MIN_FILLED_SHARE * (begun & ~ended).sum():
        return
    counts = np.where(filled, summed(table.sample.counts, series), np.nan)
    lists_zeros = ((counts == 0).sum(axis=0) > 0).mean() > 0.25 and (counts == 0).sum() >= _ZEROS_LISTED * filled.sum()
    calendar, since = settings.calendar, settings.series.since
    starts = [max(since.get(key.condition, dt.date.min), calendar.start or dt.date.min).toordinal() for key in keys]
    absent = ~filled & (calendar.period_of(days) >= calendar.period_of(np.array(starts[: len(filled)]))[:, None])
    may_be_zero = (counts < _NEVER_ZERO).any(axis=1) & (not lists_zeros)
    if (may_be_zero & absent.any(axis=1)).any():  # The table seems to leave out its zeros.
        return
    steady = (filled.sum(axis=1) >= _MIN_DATES) & ~may_be_zero
    # Rows for cases of unknown region or age are often listed only when there are some.
    odd = [
        number
        for number in np.flatnonzero(steady & absent.any(axis=1)).tolist()
        if not _is_a_remainder(keys[number], table)
    ]
    if not odd:
        return
    odd.sort(key=lambda number: -np.nanmax(counts[number], initial=0))
    described, advice = [], ""
    groups = np.flatnonzero(np.isin(series, odd[:3]))
    has_row = table.cells(table.days, groups).rows > 0  # The sample may lack their first and last dates.
    for number in odd[:3]:
        dates = [dt.date.fromordinal(day) for day in table.days[has_row[series[groups] == number].any(axis=0)][[0, -1]]]
        late, early = (absent[number] & ~begun[number]).any(), ended[number].any()
        facts = [f"begins on {dates[0]}"] * bool(late) + [f"ends on {dates[1]}"] * bool(early)
        name = " in ".join(quote(code) for code in keys[number].codes if code != UNKNOWN)
        described.append(f"{name} {' and '.join(facts) or 'has gaps'}")
        same = np.array([key.condition == keys[number].condition for key in keys[: len(filled)]])
        if late and not advice and not (begun[same] & ~begun[number]).any():
            setting = f"series.since = {{ {json.dumps(keys[number].condition, ensure_ascii=False)} = {dates[0]} }}"
            advice = f" For a new or renamed condition, you can also set {setting}."
    more = f", and {len(odd) - 3:,} more series lack rows" if len(odd) > 3 else ""
    warn(
        f"{table.name}: has a row for nearly every series and date, but {', '.join(described)}{more}. "
        "Absent rows count as zeros, which can raise false alarms and hide a gap in reporting. If they were not "
        f'reported, set input.absent_rows = "missing", and if they are zeros, "zero".{advice}'
    )


def add_missing_rows(table: CountTable) -> None:
    """Give each series source a row with a missing count on each date of the table on which it has none."""
    table.rewrite(_with_missing_rows(table))


def _with_missing_rows(table: CountTable) -> Iterator[pa.RecordBatch]:
    used = np.zeros(len(table), dtype=bool)
    for spilled in table.batches:
        used[table.groups_of(batch := spilled.load())] = True
        yield batch
    series_sources = np.unique(table.of_groups[used])
    for days in table.parts_by_day():
        rows, columns = np.nonzero(summed(table.cells(days).rows, table.of_groups)[series_sources] == 0)
        added = {
            "series_source": series_sources[rows],
            "day": days[columns],
            "count": np.full(len(rows), MISSING_COUNT),
        }
        yield pa.record_batch({name: values.astype(np.int32) for name, values in added.items()})


def _is_a_remainder(key: SeriesKey, table: CountTable) -> bool:
    """Say whether a series holds the cases with an unknown code, in a field in which other series have codes."""
    unknown = [pos for pos, code in enumerate(key.codes) if code.casefold() == UNKNOWN]
    return any(each.series.codes[pos].casefold() != UNKNOWN for pos in unknown for each in table.series_sources[:100])
