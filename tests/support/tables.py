"""Make up tables of weekly counts, and read them as a user would."""

import datetime as dt
import warnings

import numpy as np

from stream_detect import InputWarning
from tests.support.files import counted, written


def mondays(weeks, first=dt.date(2023, 1, 2)):
    return [first + dt.timedelta(weeks=week) for week in range(weeks)]


def seasonal_counts(means, weeks=30, seed=0):
    """Return Poisson counts with one row for each mean and one column for each week. All share one season."""
    season = 1 + 0.5 * np.sin(np.arange(weeks) / 8)
    return np.random.default_rng(seed).poisson(np.multiply.outer(np.array(means), season))


def long_table(header, series, dates=None):
    """Return CSV with one row for each date and key of `series`. A count of None has no row."""
    dates = dates or mondays(len(next(iter(series.values()))))
    rows = (
        f"{date},{key},{counts[at]}"
        for at, date in enumerate(dates)
        for key, counts in series.items()
        if counts[at] is not None
    )
    return "\n".join([f"date,{header}", *rows, ""])


def wide_table(series):
    columns = list(series.values())
    rows = (",".join(map(str, row)) for row in zip(mondays(len(columns[0])), *columns, strict=True))
    return "\n".join([",".join(["date", *series]), *rows, ""])


def read(folder, content, by=("region",), **config):
    """Return a table's counts by the fields in `by`, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        counts = counted(written(folder, content), by=by, **config)
    return counts, "\n".join(str(each.message) for each in caught)
