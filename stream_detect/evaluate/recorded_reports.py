"""A user's reports, kept so that they can be closed more than once, and the usual level of their series."""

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

_NEIGHBOURS = 4  # weeks on either side
_LEAST_MEAN = 0.1  # cases a week
_FURTHEST = 4.0  # standard deviations: a real outbreak counts for no more in the dispersion
_ROUNDS = 8


@dataclass(frozen=True)
class Recording:
    """The scored series are the finest ones. A total would hold the outbreaks of all its parts."""

    ledger: ReplayableLedger
    series: Sequence[SeriesKey]
    column: Ints  # of each account
    counts: Floats  # one row a period from the opening on, with all late reports; NaN where missing

    @property
    def weekly(self) -> int:
        """The periods in a week."""
        return 7 // self.ledger.settings.calendar.period_days

    @property
    def monitored_rows(self) -> slice:
        return slice(self.ledger.monitored.start - self.ledger.opening, None)


def record(replay: Replay, settings: ResolvedSettings, series_sources: Sequence[SeriesSource]) -> Recording:
    """Unless the settings say when, monitoring starts once every detector that can ever run does."""
    buckets, opening = list(replay.buckets()), replay.monitor.count_matrix.start
    monitored = range(replay.monitor.first_assessed, replay.last + 1)
    ledger = ReplayableLedger(settings, series_sources, lambda: iter(buckets), opening, monitored)
    if settings.calendar.monitor_from is None:
        ledger = replace(ledger, monitored=range(_all_running(ledger), monitored.stop))
    regional = {
        series_source.series.condition for series_source in series_sources if series_source.series.region != UNKNOWN
    }
    keys = [key if key.condition in regional else key._replace(region=TOTAL) for key, _ in series_sources]
    number = {key: column for column, key in enumerate(sorted(set(keys)))}
    column = np.array([number[key] for key in keys])
    counts, missing = (totals(buckets, name, column, range(opening, monitored.stop)) for name in ("count", "missing"))
    return Recording(ledger, list(number), column, np.where(missing > 0, np.nan, counts))


def totals(buckets: Sequence[PeriodBucket], name: str | None, column: Ints, periods: range) -> Floats:
    """One field of the entries, or else their number, by period and column. A column of −1 leaves an account out."""
    entries, result = np.concatenate([bucket.entries for bucket in buckets]), np.zeros((len(periods), column.max() + 1))
    entries = entries[(entries["period"] >= periods.start) & (column[entries["series_source"]] >= 0)]
    np.add.at(
        result, (entries["period"] - periods.start, column[entries["series_source"]]), entries[name] if name else 1
    )
    return result


def usual_week(counts: Floats, weekly: int) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of a week's count around each period, by no detector's model.

    The mean is that of the weeks on either side, or of all weeks where those are missing. The variance is in proportion
    to it, and at least Poisson's.
    """
    reach = _NEIGHBOURS * weekly
    padded = np.pad(counts, ((reach + weekly, reach), (0, 0)), constant_values=np.nan)
    weeks = np.lib.stride_tricks.sliding_window_view(padded[1:], weekly, axis=0).sum(axis=-1)
    own, cases, known = weeks[reach:-reach], np.zeros(counts.shape), np.zeros(counts.shape)
    for offset in (*range(0, reach, weekly), *range(reach + weekly, 2 * reach + 1, weekly)):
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


def _all_running(ledger: ReplayableLedger) -> int:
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
