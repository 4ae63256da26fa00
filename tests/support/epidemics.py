"""This module gives the tests made-up series with an epidemic in each year."""

import datetime as dt

import numpy as np

SUMMER = dt.date(2010, 7, 5)


def epidemics(sizes, *, background=5, peak_week=30, width=3, seed=0):
    """Return weekly counts with one epidemic a year, whose peak adds so many cases. `width` is a standard deviation."""
    weeks = np.arange(round(52.18 * len(sizes)))
    peaks = 52.18 * np.arange(len(sizes)) + peak_week
    means = background + np.exp(-0.5 * ((weeks[:, None] - peaks) / width) ** 2) @ sizes
    return np.random.default_rng(seed).poisson(means).astype(float)


def seasons_in(assessments):
    """Return each run of alarms as a range of row numbers."""
    edges = np.flatnonzero(np.diff([0, *(assessments["status"] == "alarm"), 0]))
    return [range(first, end) for first, end in edges.reshape(-1, 2).tolist()]
