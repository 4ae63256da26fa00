"""Make a trial from a user's reports whose outbreaks are marked in a column.

The files are read with that column as one more stratum, which is taken off again before the detectors see them.
"""

import numpy as np
from msgspec import structs
from scipy.ndimage import label

from stream_detect.evaluate.recorded_reports import record_reports, sum_entries, usual_week
from stream_detect.evaluate.trial import QUIET, UNSCORED, Outbreaks, Trial
from stream_detect.model.errors import InputError, quote
from stream_detect.model.series import UNKNOWN
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.replay import Replay

SIZE_BANDS = (0, 5, 10, 20)  # These are the lower edges of the bands, in standard deviations.

_YES, _NO = ("1", "true", "yes", "1.0"), ("0", "false", "no", "0.0", UNKNOWN)
_ADJACENT_IN_TIME = [[0, 1, 0]] * 3  # A run joins consecutive periods, and never two series.


def with_marks(settings: ResolvedSettings, column: str) -> ResolvedSettings:
    """Return the settings with which to read the files: they have the column of marks as their last stratum."""
    try:
        series = structs.replace(settings.series, strata=(*settings.strata, column))
        series.__post_init__()  # Older versions of msgspec do not call it in `replace`.
    except ValueError as error:
        raise InputError(f"--marked: {str(error).removeprefix('strata: ')}") from None
    return structs.replace(settings, series=series)


def marked_trial(replay: Replay, settings: ResolvedSettings) -> Trial:
    """Return a trial in which each run of marked periods in one series is an outbreak.

    An outbreak's size is the band that holds its excess cases, in standard deviations.

    Args:
        replay: The files, read with the settings from `with_marks`.
        settings: The user's own settings.
    """
    name = replay.settings.strata[-1]
    marks = [series_source.series.strata[-1].lower() for series_source in replay.series_sources]
    if invalid := sorted(set(marks) - {*_YES, *_NO}):
        raise InputError(f"--marked: {quote(invalid[0])} in {quote(name)} is not 1, 0, true, false, yes, no or empty")
    if not (marked := np.isin(marks, _YES)).any():
        raise InputError(f"--marked: no row has 1, true or yes in a column {quote(name)}")
    series_sources = [
        each._replace(series=each.series._replace(strata=each.series.strata[:-1])) for each in replay.series_sources
    ]
    recorded = record_reports(replay, settings.monitoring_from(replay.settings.calendar.monitor_from), series_sources)
    ledger, counts, rows = recorded.ledger, recorded.counts, recorded.monitored_rows

    during = np.zeros(counts.shape, dtype=bool)
    periods = range(ledger.opening, ledger.monitored.stop)
    entries = sum_entries(list(ledger.buckets()), None, np.where(marked, recorded.column, -1), periods)
    during[:, : entries.shape[1]] = entries > 0
    mean, deviation = usual_week(np.where(during, np.nan, counts), recorded.periods_a_week)
    runs = label(during, _ADJACENT_IN_TIME)[0]
    numbers, first = np.unique(runs, return_index=True)
    start, column = np.unravel_index(first[numbers > 0], runs.shape)
    excess = np.bincount(runs.ravel(), np.nan_to_num(counts - mean / recorded.periods_a_week).ravel())[1:]
    size = np.take(SIZE_BANDS, np.searchsorted(SIZE_BANDS[1:], excess / deviation[start, column], side="right"))

    scored = start >= rows.start
    cells = np.append(QUIET, np.where(scored, scored.cumsum() - 1, UNSCORED))[runs[rows]]
    return Trial(ledger, recorded.series, Outbreaks(cells, start[scored] - rows.start, column[scored], size[scored]))
