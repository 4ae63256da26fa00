"""Real and made-up series, and short ways to run a detector on them."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import settings

from stream_detect import detect

DATA = Path(__file__).parents[1] / "data"
REFERENCE = Path(__file__).parents[1] / "reference"
MONDAY = dt.date(2010, 1, 4)

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)

DEATHS_SERIES = {"strata": ["age_group"], "population": str(DATA / "danish_deaths.csv")}


def reference(name, setting):
    rows = pd.read_csv(REFERENCE / f"{name}.csv", dtype={"series": str}, parse_dates=["date"])
    return rows[rows["setting"] == setting]


def danish_deaths(**detector):
    """The detector's assessments from 2007-W40 on."""
    config = {"series": DEATHS_SERIES, "detector": [detector]}
    return detect(DATA / "danish_deaths.csv", config, start="2007-10-01")


def weekly(counts, start=MONDAY, **columns):
    """A count table of one series. None is a missing count."""
    dates = pd.date_range(start, periods=len(counts), freq="7D")
    return pd.DataFrame({"date": dates, "count": np.array(counts, dtype=float), **columns})


def side_by_side(counts, start=MONDAY):
    """A count table with one region for each column of the array."""
    return pd.concat(weekly(column, start, region=f"r{number:04d}") for number, column in enumerate(counts.T))


def assess(counts, last=None, **detector):
    """One detector's assessments of one series: of all periods, or of the `last` few."""
    table = weekly(counts)
    start = None if last is None else table["date"].iloc[-last].date()
    return detect(table, {"detector": [detector]}, start=start)


def square_map(path, side, populations=1000):
    """Write a regions file for the columns of `side_by_side`, as a grid on which corners touch."""
    places = np.array(np.divmod(np.arange(side * side), side)).T
    touching = (np.flatnonzero(np.abs(places - place).max(axis=1) == 1) for place in places)
    regions = {
        "region": [f"r{number:04d}" for number in range(side * side)],
        "population": populations,
        "neighbours": [" ".join(f"r{number:04d}" for number in numbers) for numbers in touching],
    }
    pd.DataFrame(regions).to_csv(path, index=False)
    return {"regions": str(path)}
