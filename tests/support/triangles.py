"""Made-up reporting triangles, which have one row for each period and one column for each lag."""

import numpy as np
import pandas as pd

from tests.support.series import MONDAY

SLOW = np.array([0.05, 0.25, 0.35, 0.25, 0.1])


def triangle(means, shares=SLOW, seed=0):
    """Return Poisson counts with these means, each spread at random over the lags by `shares`."""
    random = np.random.default_rng(seed)
    return random.multinomial(random.poisson(means), shares)


def reports(cases, days=7, **columns):
    """Return the triangle as a count table. On weeks, each report comes on the third day of its week."""
    period, lag = np.nonzero(cases)
    date = pd.Timestamp(MONDAY) + pd.to_timedelta(days * period, "D")
    report_date = date + pd.to_timedelta(days * lag + (2 if days == 7 else 0), "D")
    return pd.DataFrame({"date": date, "report_date": report_date, "count": cases[period, lag], **columns})
