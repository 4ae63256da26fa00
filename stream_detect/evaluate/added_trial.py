"""Copies of a user's ledger, with outbreaks added to every finest series once a year."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_detect.evaluate.recorded_reports import Recording, usual_week
from stream_detect.evaluate.simulation import SIZES, Shape, outbreak_cases
from stream_detect.evaluate.trial import QUIET, Outbreaks, Trial, bucket_of
from stream_detect.methods.base import Floats, Ints
from stream_detect.model.errors import InputError
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings

OUTBREAKS = 1000  # by default, there are copies enough for so many
MOST_COUNTS = 50_000_000  # in all copies together

_YEAR, _LAST_WEEKS, _LONGEST_LAG = 52, 4, 40  # in weeks; no outbreak starts in the last ones


def added_trial(recording: Recording, copies: int | None = None, seed: int = 0, shape: Shape = "sharp") -> Trial:
    """A copy is a condition of its own. The added cases come as late as the recorded ones did."""
    ledger, weekly, random = recording.ledger, recording.weekly, np.random.default_rng(seed)
    rows = len(ledger.monitored)
    if rows <= _LAST_WEEKS * weekly:
        raise InputError(
            f"adding outbreaks needs more than {_LAST_WEEKS} monitored weeks, and monitoring starts in "
            f"{ledger.settings.calendar.label(ledger.monitored.start)}: give more data, or an earlier --from"
        )
    years = max(1, rows // (_YEAR * weekly))
    copies = copies or -(-OUTBREAKS // (years * len(recording.series)))
    if (size := recording.counts.size * copies) > MOST_COUNTS:
        raise InputError(
            f"{copies:,} copies of {len(recording.series):,} series hold {size:,} counts, and the most is "
            f"{MOST_COUNTS:,}: give fewer series or --replicates"
        )
    columns = np.arange(len(recording.series) * copies)
    sizes = np.resize(SIZES, len(columns))
    deviation = usual_week(recording.counts, weekly)[1][recording.monitored_rows]

    edges = np.linspace(0, rows - _LAST_WEEKS * weekly, years + 1).astype(np.int64)
    starts = random.integers(edges[:-1, None], edges[1:, None], (years, len(columns)))
    cases, cells = np.zeros((rows, len(columns)), dtype=np.int64), np.full((rows, len(columns)), QUIET)
    for year, start in enumerate(starts):
        part = slice(edges[year], min(rows, edges[year + 1] + _LONGEST_LAG * weekly))
        expected = sizes * deviation[start, columns // copies]
        added = outbreak_cases(random, start - part.start, expected, part.stop - part.start, shape, weekly)
        cases[part] += added
        cells[part] = np.where(added > 0, year * len(columns) + columns, cells[part])

    extra = _reported(random, cases, _delays(recording))
    some_series_source = np.unique(recording.column, return_index=True)[1]
    series_source = some_series_source[columns // copies] * copies + columns % copies

    def buckets() -> Iterator[PeriodBucket]:
        for bucket in ledger.buckets():
            entries = bucket.entries.repeat(copies)
            entries["series_source"] = entries["series_source"] * copies + np.tile(
                np.arange(copies), len(bucket.entries)
            )
            row, column, count = extra[:3, extra[3] == bucket.period - ledger.monitored.start]
            new = bucket_of(bucket.period, series_source[column], ledger.monitored.start + row, count)
            yield PeriodBucket(bucket.period, np.concatenate([entries, new.entries]))

    series_sources = [
        each._replace(series=key) for each in ledger.series_sources for key in _copied(each.series, copies)
    ]
    return Trial(
        replace(ledger, settings=_for_copies(ledger.settings, copies), series_sources=series_sources, buckets=buckets),
        [copy for key in recording.series for copy in _copied(key, copies)],
        Outbreaks(cells, starts.ravel(), np.tile(columns, years), np.tile(sizes, years)),
        copies,
    )


def _delays(recording: Recording) -> Floats:
    """The share of the monitored periods' cases that came so many pages late."""
    monitored = recording.ledger.monitored
    cases = np.zeros(len(monitored))
    for bucket in recording.ledger.buckets():
        entries = bucket.entries[bucket.entries["period"] >= monitored.start]
        np.add.at(cases, bucket.period - entries["period"], entries["count"])
    cases = np.trim_zeros(cases.clip(0), "b")  # corrections can take out more than comes
    return np.asarray(cases / cases.sum()) if cases.size else np.ones(1)


def _reported(random: np.random.Generator, cases: Ints, delays: Floats) -> Ints:
    """Four rows: each entry's row, column and count, and the row of its page."""
    row, column = np.nonzero(cases)
    counts = random.multinomial(cases[row, column], delays)
    cell, lag = np.nonzero(counts)
    return np.array([row[cell], column[cell], counts[cell, lag], row[cell] + lag])


def _names(condition: str, copies: int) -> Sequence[str]:
    return [f"{condition}\n{copy}" for copy in range(copies)]  # no real code holds a line break


def _copied(key: SeriesKey, copies: int) -> list[SeriesKey]:
    return [key._replace(condition=name) for name in _names(key.condition, copies)]


def _for_copies(settings: ResolvedSettings, copies: int) -> ResolvedSettings:
    since = {name: day for condition, day in settings.series.since.items() for name in _names(condition, copies)}
    detectors = tuple(
        structs.replace(options, conditions=tuple(name for each in options.conditions for name in _names(each, copies)))
        if options.conditions
        else options
        for options in settings.detector
    )
    series = structs.replace(settings.series, since=since)
    return structs.replace(settings, series=series, detector=detectors)
