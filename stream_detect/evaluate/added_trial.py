"""Make a trial from a user's reports, by adding one outbreak a year to every series that is not a total."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_detect.evaluate.recorded_reports import RecordedReports, usual_week
from stream_detect.evaluate.simulation import SIZES, Shape, outbreak_cases
from stream_detect.evaluate.trial import QUIET, Outbreaks, Trial, bucket_of
from stream_detect.methods.base import Floats, Ints
from stream_detect.model.errors import InputError
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings

_DEFAULT_OUTBREAKS = 1000  # By default, the reports are copied often enough to hold this many.
_MOST_COUNTS = 50_000_000  # This limits all copies together.

_YEAR, _LAST_WEEKS, _LONGEST_LAG = 52, 4, 40  # These are in weeks. No outbreak starts in the last weeks.


def added_trial(recorded: RecordedReports, copies: int | None = None, seed: int = 0, shape: Shape = "sharp") -> Trial:
    """Return a trial on copies of the reports. The added cases are reported as late as the recorded ones were.

    Args:
        recorded: The user's reports.
        copies: The number of copies, each of which is a condition of its own with outbreaks of its own.
        seed: The seed of the outbreaks' starts and cases.
        shape: Whether the outbreaks are sharp or slow.
    """
    ledger, week, random = recorded.ledger, recorded.periods_a_week, np.random.default_rng(seed)
    rows = len(ledger.monitored)
    if rows <= _LAST_WEEKS * week:
        raise InputError(
            f"adding outbreaks needs more than {_LAST_WEEKS} monitored weeks, and monitoring starts in "
            f"{ledger.settings.calendar.label(ledger.monitored.start)}: give more data, or an earlier --from"
        )
    years = max(1, rows // (_YEAR * week))
    copies = copies or math.ceil(_DEFAULT_OUTBREAKS / (years * len(recorded.series)))
    if (size := recorded.counts.size * copies) > _MOST_COUNTS:
        raise InputError(
            f"{copies:,} copies of {len(recorded.series):,} series hold {size:,} counts, and the most is "
            f"{_MOST_COUNTS:,}: give fewer series or --replicates"
        )
    columns = np.arange(len(recorded.series) * copies)
    sizes = np.resize(SIZES, len(columns))
    deviation = usual_week(recorded.counts, week)[1][recorded.monitored_rows]

    edges = np.linspace(0, rows - _LAST_WEEKS * week, years + 1).astype(np.int64)
    starts = random.integers(edges[:-1, None], edges[1:, None], (years, len(columns)))
    cases, cells = np.zeros((rows, len(columns)), dtype=np.int64), np.full((rows, len(columns)), QUIET)
    for year, start in enumerate(starts):
        part = slice(edges[year], min(rows, edges[year + 1] + _LONGEST_LAG * week))
        expected = sizes * deviation[start, columns // copies]
        added = outbreak_cases(random, start - part.start, expected, part.stop - part.start, shape, week)
        cases[part] += added
        cells[part] = np.where(added > 0, year * len(columns) + columns, cells[part])

    added_entries = _delayed_entries(random, cases, _delay_distribution(recorded))
    some_series_source = np.unique(recorded.column, return_index=True)[1]
    series_source = some_series_source[columns // copies] * copies + columns % copies

    def buckets() -> Iterator[PeriodBucket]:
        for bucket in ledger.buckets():
            entries = bucket.entries.repeat(copies)
            copy_numbers = np.tile(np.arange(copies), len(bucket.entries))
            entries["series_source"] = entries["series_source"] * copies + copy_numbers
            row, column, count = added_entries[:3, added_entries[3] == bucket.period - ledger.monitored.start]
            new = bucket_of(bucket.period, series_source[column], ledger.monitored.start + row, count)
            yield PeriodBucket(bucket.period, np.concatenate([entries, new.entries]))

    series_sources = [
        each._replace(series=key) for each in ledger.series_sources for key in _copied_series(each.series, copies)
    ]
    return Trial(
        replace(
            ledger,
            settings=_settings_for_copies(ledger.settings, copies),
            series_sources=series_sources,
            buckets=buckets,
        ),
        [copy for key in recorded.series for copy in _copied_series(key, copies)],
        Outbreaks(cells, starts.ravel(), np.tile(columns, years), np.tile(sizes, years)),
        copies,
    )


def _delay_distribution(recorded: RecordedReports) -> Floats:
    """Return the share of the monitored periods' cases that came 0, 1, 2 and more buckets late."""
    monitored = recorded.ledger.monitored
    cases = np.zeros(len(monitored))
    for bucket in recorded.ledger.buckets():
        entries = bucket.entries[bucket.entries["period"] >= monitored.start]
        np.add.at(cases, bucket.period - entries["period"], entries["count"])
    cases = np.trim_zeros(cases.clip(0), "b")  # Corrections can make a sum negative.
    return np.asarray(cases / cases.sum()) if cases.size else np.ones(1)


def _delayed_entries(random: np.random.Generator, cases: Ints, delays: Floats) -> Ints:
    """Give each case a random delay. Return four rows: each entry's row, column and count, and its bucket's row."""
    row, column = np.nonzero(cases)
    counts = random.multinomial(cases[row, column], delays)
    cell, lag = np.nonzero(counts)
    return np.array([row[cell], column[cell], counts[cell, lag], row[cell] + lag])


def _copied_conditions(condition: str, copies: int) -> Sequence[str]:
    return [f"{condition}\n{copy}" for copy in range(copies)]  # No real code holds a line break.


def _copied_series(key: SeriesKey, copies: int) -> list[SeriesKey]:
    return [key._replace(condition=name) for name in _copied_conditions(key.condition, copies)]


def _settings_for_copies(settings: ResolvedSettings, copies: int) -> ResolvedSettings:
    since = {
        name: day for condition, day in settings.series.since.items() for name in _copied_conditions(condition, copies)
    }
    detectors = tuple(
        structs.replace(
            options, conditions=tuple(name for each in options.conditions for name in _copied_conditions(each, copies))
        )
        if options.conditions
        else options
        for options in settings.detector
    )
    series = structs.replace(settings.series, since=since)
    return structs.replace(settings, series=series, detector=detectors)
