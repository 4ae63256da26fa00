"""This module gives the tests real and made-up series, and short ways to run a detector on them."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import settings

from stream_detect import detect

DATA = Path(__file__).parents[1] / "data"
REFERENCE = Path(__file__).parents[1] / "reference"
MONDAY = dt.date(2010, 1, 4)

# With this decorator, a Hypothesis test tries the same examples in every run.
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)

DEATHS_SERIES = {"strata": ["age_group"], "population": str(DATA / "danish_deaths.csv")}


def reference(name, setting):
    """Return the rows that R's `surveillance` package gave for one method and setting."""
    rows = pd.read_csv(REFERENCE / f"{name}.csv", dtype={"series": str}, parse_dates=["date"])
    return rows[rows["setting"] == setting]


def danish_deaths(**detector):
    """Return the detector's assessments of the Danish deaths from 2007-W40 on."""
    config = {"series": DEATHS_SERIES, "detector": [detector]}
    return detect(DATA / "danish_deaths.csv", config, start="2007-10-01")


def weekly(counts, start=MONDAY, **columns):
    """Return a count table of one weekly series. None is a missing count."""
    dates = pd.date_range(start, periods=len(counts), freq="7D")
    return pd.DataFrame({"date": dates, "count": np.array(counts, dtype=float), **columns})


def region_codes(number):
    return [f"r{index:04d}" for index in range(number)]


def side_by_side(counts, start=MONDAY):
    """Return a weekly count table with one region for each column of the array, one region after another."""
    weeks, regions = counts.shape
    table = weekly(np.zeros(weeks), start).iloc[np.tile(np.arange(weeks), regions)]
    return table.assign(count=counts.T.ravel().astype(float), region=pd.Index(region_codes(regions)).repeat(weeks))


def assess(counts, last=None, **detector):
    """Return one detector's assessments of one weekly series, for all periods or for the `last` few."""
    table = weekly(counts)
    start = None if last is None else table["date"].iloc[-last].date()
    return detect(table, {"detector": [detector]}, start=start)


def square_map(path, side, populations=1000):
    """Write a regions file that lays the regions of `side_by_side` on a square grid, and return its settings.

    Regions that touch at a corner are neighbours too.
    """
    codes = region_codes(side * side)
    grid = np.pad(np.reshape(codes, (side, side)), 1, constant_values="")
    blocks = (grid[row : row + 3, column : column + 3].ravel() for row, column in np.ndindex(side, side))
    neighbours = [" ".join(filter(None, np.delete(block, 4))) for block in blocks]  # The region itself is at index 4.
    regions = {"region": codes, "population": populations, "neighbours": neighbours}
    pd.DataFrame(regions).to_csv(path, index=False)
    return {"regions": str(path)}
