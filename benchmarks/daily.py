"""Count false alarms on daily series that hold no outbreak. Run it as `python -m benchmarks.daily [SEED]`.

Mondays have twice the usual count, and weekends half. A US holiday has 0.3 times the count of its weekday, and the
next working day 1.5 times. The season is a smooth wave, or a winter peak of 2.5 times the summer's counts.
"""

import datetime as dt
import sys

import holidays
import numpy as np
import pandas as pd

from stream_detect import detect
from stream_detect.methods.registry import OUTBREAK_METHODS

_DAYS = pd.date_range("2015-01-05", "2021-01-31")
_START, _MEANS, _SERIES_OF_EACH_MEAN = dt.date(2020, 2, 3), (2, 20, 200), 20


def main(seed: str = "2026") -> None:
    random, weekday = np.random.default_rng(int(seed)), _DAYS.day_of_week.to_numpy()
    holiday = pd.Series(_DAYS.date).isin(holidays.country_holidays("US", years=range(2015, 2022))).to_numpy()
    after = _DAYS.isin(_DAYS[holiday & (weekday < 5)] + pd.offsets.BDay()) & ~holiday
    shape = np.array([2, 1, 1, 1, 1, 0.5, 0.5])[weekday] * np.select([holiday, after], [0.3, 1.5], 1)
    wave = np.cos(2 * np.pi * _DAYS.day_of_year.to_numpy() / 365.25)
    seasons = {"smooth": np.exp(0.3 * wave), "peak": 1 + 1.5 * np.exp(4 * (wave - 1))}
    table = pd.concat(
        pd.DataFrame({"date": _DAYS, "condition": f"{name}{number}", "count": random.poisson(mean * shape * factor)})
        for name, season in seasons.items()
        for number, mean in enumerate(_MEANS * _SERIES_OF_EACH_MEAN)
        for factor in [season * random.gamma(100, 0.01, len(_DAYS))]
    )
    cusum, days_off = {"method": "cusum"}, {"holidays": "US"}
    rows = [("`cusum`", cusum, {}), ("… with `holidays`", cusum, days_off)]
    rows += [("… and `harmonics = 2`", cusum | {"harmonics": 2}, days_off)]
    rows += [("… or `train_periods = 261`", cusum | {"train_periods": 261}, days_off)]
    rows += [
        (f"`{name}`", {"method": name}, {})
        for name in OUTBREAK_METHODS
        if name == "ears" or OUTBREAK_METHODS[name].weekly_only
    ]
    rows += [("… with `stride = 7`", {"method": "ears", "stride": 7}, {})]
    print("| Detector | Mondays | Other days | Runs a year | All days, with a winter peak |\n" + "|---" * 5 + "|")
    for name, detector, calendar in rows:
        result = detect(table, {"calendar": {"period": "day", **calendar}, "detector": [detector]}, start=_START)
        assert (result["status"] != "not_assessed").all()
        peak = result["condition"].str.startswith("peak")
        at_peak, result = (result["status"][peak] == "alarm").mean(), result[~peak]
        alarm, monday = result["status"] == "alarm", result["date"].dt.day_of_week == 0
        gaps = result[alarm].groupby("condition")["date"].diff().dt.days
        runs = (~(gaps < 7)).sum() / len(result) * 365.25
        print(f"| {name} | {alarm[monday].mean():.2%} | {alarm[~monday].mean():.2%} | {runs:.2f} | {at_peak:.2%} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
