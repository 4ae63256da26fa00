"""False alarms on days: `python -m benchmarks.daily [SEED]`. The series hold no outbreak.

Mondays are double, weekends half, US holidays 0.3 of their weekday and the next working days 1.5.
"""

import datetime as dt
import sys

import holidays
import numpy as np
import pandas as pd

from stream_detect import detect
from stream_detect.methods.registry import METHODS

_DAYS = pd.date_range("2015-01-05", "2021-01-31")
_START, _MEANS, _EACH = dt.date(2020, 2, 3), (2, 20, 200), 20


def main(seed: str = "2026") -> None:
    random, weekday = np.random.default_rng(int(seed)), _DAYS.day_of_week.to_numpy()
    off = pd.Series(_DAYS.date).isin(holidays.country_holidays("US", years=range(2015, 2022))).to_numpy()
    after = _DAYS.isin(_DAYS[off & (weekday < 5)] + pd.offsets.BDay()) & ~off
    shape = np.array([2, 1, 1, 1, 1, 0.5, 0.5])[weekday] * np.select([off, after], [0.3, 1.5], 1)
    shape *= np.exp(0.3 * np.cos(2 * np.pi * _DAYS.day_of_year.to_numpy() / 365.25))
    table = pd.concat(
        pd.DataFrame({"date": _DAYS, "condition": f"c{number}", "count": random.poisson(mean * shape * noise)})
        for number, mean in enumerate(_MEANS * _EACH)
        for noise in [random.gamma(100, 0.01, len(_DAYS))]
    )
    rows = [("`cusum`", {"method": "cusum"}, {}), ("`cusum`, with holidays", {"method": "cusum"}, {"holidays": "US"})]
    rows += [("… and `train_periods = 730`", {"method": "cusum", "train_periods": 730}, {"holidays": "US"})]
    rows += [(f"`{name}`", {"method": name}, {}) for name in METHODS if name == "ears" or METHODS[name].weekly_only]
    rows += [("… with `stride = 7`", {"method": "ears", "stride": 7}, {})]
    print("| Detector | Mondays in alarm | Other days | Runs of alarms a year |\n|---|---|---|---|")
    for name, detector, calendar in rows:
        result = detect(table, {"calendar": {"period": "day", **calendar}, "detector": [detector]}, start=_START)
        assert (result["status"] != "not_assessed").all()
        alarm, monday = result["status"] == "alarm", result["date"].dt.day_of_week == 0
        gaps = result[alarm].groupby("condition")["date"].diff().dt.days
        runs = (~(gaps < 7)).sum() / len(result) * 365.25
        print(f"| {name} | {alarm[monday].mean():.2%} | {alarm[~monday].mean():.2%} | {runs:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
