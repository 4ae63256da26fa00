"""Keep a user's reports so that they can be replayed more than once, and estimate each series' usual level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_detect.evaluate.trial import ReplayableLedger
from stream_detect.methods.base import Floats, Ints
from stream_detect.model.assessment import NOT_ASSESSED
from stream_detect.model.errors import InputError
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.replay import Replay

_NEIGHBOURS = 4  # The usual level comes from this many weeks on either side.
_LEAST_MEAN = 0.1  # This is in cases a week.
_FURTHEST = 4.0  # In the dispersion, a real outbreak counts as at most this many standard deviations.
_ROUNDS = 8


@dataclass(frozen=True)
class RecordedReports:
    """A user's ledger, and the final counts of the series that are scored.

    Attributes:
        series: The series that are not totals. A total would hold the outbreaks of all its parts.
        column: The index into `series` of each series source.
        counts: One row for each period of history, with all late reports included. A missing count is NaN.
    """

    ledger: ReplayableLedger
    series: Sequence[SeriesKey]
    column: Ints
    counts: Floats

    @property
    def periods_a_week(self) -> int:
        return 7 // self.ledger.settings.calendar.period_days

    @property
    def monitored_rows(self) -> slice:
        return slice(self.ledger.monitored.start - self.ledger.opening, None)


def record_reports(
    replay: Replay, settings: ResolvedSettings, series_sources: Sequence[SeriesSource]
) -> RecordedReports:
    """Keep the replay's buckets, to be run with these settings and series sources.

    Unless the settings say when, monitoring starts once every detector that can ever run has enough history.
    """
    buckets, opening = list(replay.buckets()), replay.engine.count_matrix.start
    monitored = range(replay.engine.first_assessed, replay.last + 1)
    ledger = ReplayableLedger(settings, series_sources, lambda: iter(buckets), opening, monitored)
    if settings.calendar.monitor_from is None:
        ledger = replace(ledger, monitored=range(_first_period_with_all_running(ledger), monitored.stop))
    regional = {key.condition for key, _ in series_sources if key.region != UNKNOWN}
    keys = [key if key.condition in regional else key._replace(region=TOTAL) for key, _ in series_sources]
    number = {key: column for column, key in enumerate(sorted(set(keys)))}
    column = np.array([number[key] for key in keys])
    counts, missing = (
        sum_entries(buckets, name, column, range(opening, monitored.stop)) for name in ("count", "missing")
    )
    return RecordedReports(ledger, list(number), column, np.where(missing > 0, np.nan, counts))


def sum_entries(buckets: Sequence[PeriodBucket], name: str | None, column: Ints, periods: range) -> Floats:
    """Add up the buckets' entries, with one row for each of the periods.

    Args:
        name: The field to add up, or None to count the entries.
        column: The column for each series source, or −1 to leave it out.
    """
    entries, result = np.concatenate([bucket.entries for bucket in buckets]), np.zeros((len(periods), column.max() + 1))
    entries = entries[(entries["period"] >= periods.start) & (column[entries["series_source"]] >= 0)]
    cells = entries["period"] - periods.start, column[entries["series_source"]]
    np.add.at(result, cells, entries[name] if name else 1)
    return result


def usual_week(counts: Floats, periods_a_week: int) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of a week's count around each period.

    This uses no detector's model, so it favours none. The mean is that of the weeks on either side, or of all weeks
    where those are missing. The variance is in proportion to the mean, and is at least that of a Poisson count.
    """
    reach = _NEIGHBOURS * periods_a_week
    padded = np.pad(counts, ((reach + periods_a_week, reach), (0, 0)), constant_values=np.nan)
    weeks = np.lib.stride_tricks.sliding_window_view(padded[1:], periods_a_week, axis=0).sum(axis=-1)
    own, cases, known = weeks[reach:-reach], np.zeros(counts.shape), np.zeros(counts.shape)
    for offset in (*range(0, reach, periods_a_week), *range(reach + periods_a_week, 2 * reach + 1, periods_a_week)):
        neighbour = weeks[offset : offset + len(counts)]
        cases, known = cases + np.nan_to_num(neighbour), known + ~np.isnan(neighbour)
    overall = np.nansum(own, axis=0) / (~np.isnan(own)).sum(axis=0).clip(1)
    mean = np.where(known > 0, cases / known.clip(1), overall)
    # With the week's own count in the divisor, a lone case among zeros is no sign of dispersion.
    level = (cases + own) / (known + 1)
    usable = (level > 0) & (known > 0)
    squares = np.where(usable, (own - mean) ** 2 / np.where(usable, level, 1) * known / (known + 1), 0)
    dispersion = np.full(counts.shape[1], np.inf)
    for _ in range(_ROUNDS):
        dispersion = (np.minimum(squares, _FURTHEST**2 * dispersion).sum(axis=0) / usable.sum(axis=0).clip(1)).clip(1)
    return mean, np.sqrt(dispersion * mean.clip(_LEAST_MEAN))


def _first_period_with_all_running(ledger: ReplayableLedger) -> int:
    names = {options.label for options in ledger.settings.detector}
    began: dict[str, int] = {}
    reasons = dict.fromkeys(sorted(names), "watches none of these conditions")
    for period, blocks in ledger.closes():
        for block in blocks:
            if (block.status != NOT_ASSESSED).any():
                began.setdefault(block.method, period)
            reasons[block.method] = block.reason[0]
        if began.keys() == names:
            break
    if not began:
        raise InputError("\n".join(["no detector can run", *(f"{name}: {why}" for name, why in reasons.items())]))
    return max(began.values())
