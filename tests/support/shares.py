"""Make up weekly tables of cases with their denominators."""

import datetime as dt

import numpy as np
import pandas as pd

from tests.support.series import region_codes

SHARE = {"detector": [{"method": "default", "share": True}]}
FIRST, WEEKS, CHANGE = dt.date(2015, 1, 5), 300, 285  # Whatever changes does so from the week `CHANGE` on.


def monday(week):
    return FIRST + dt.timedelta(weeks=week)


def hospitals(*, visits=1, share=1, regions=4, seed=None, season=0.0):
    """Return a table with 2,000 visits a week in each region, of which 3% are cases.

    In the first region, `visits` and `share` are the factors by which these change. With a seed, both vary by chance.
    """
    changed = np.zeros((WEEKS, regions), dtype=bool)
    changed[CHANGE:, 0] = True
    winter = 1 + season * np.exp(-(((np.arange(WEEKS) % 52.18 - 26) / 4) ** 2))[:, None]
    denominator, rate = np.where(changed, 2000 * visits, 2000), np.where(changed, 0.03 * share, 0.03) * winter
    count = np.rint(denominator * rate).astype(int)
    if seed is not None:
        random = np.random.default_rng(seed)
        denominator = random.poisson(denominator * random.uniform(0.8, 1.2, denominator.shape))
        count = random.binomial(denominator, rate)
    index = pd.MultiIndex.from_product([map(monday, range(WEEKS)), region_codes(regions)], names=["date", "region"])
    columns = {"condition": "ili", "count": count.ravel(), "denominator": denominator.ravel()}
    return pd.DataFrame(columns, index).reset_index()
