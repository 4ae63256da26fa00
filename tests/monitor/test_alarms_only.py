"""A replay that fits only the series that can alarm finds what a full one finds."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_detect.api import _prepare
from stream_detect.config.settings_file import build_settings
from stream_detect.model.assessment import with_earlier
from stream_detect.monitor.detectors.alarms_only import FEWEST_SERIES


def sparse_counts(period_days, late):
    """Return four years of mostly rare series, with outbreaks, a fall of level and a long run of missing counts."""
    random, periods = np.random.default_rng(3), 4 * 364 // period_days
    means = np.geomspace(0.02, 20, FEWEST_SERIES) * period_days / 7 * np.ones((periods, 1))
    means[periods // 2 :, -3:] /= 8
    counts = random.poisson(means * random.choice([1, 12], means.shape, p=[0.99, 0.01])).astype(float)
    counts[: periods // 4, 1] = counts[periods // 8 :: 2, 2] = np.nan
    dates = pd.date_range("2018-01-01", periods=periods, freq=f"{period_days}D", name="date")
    rows = (
        pd.DataFrame(counts, dates, pd.Index([f"r{n}" for n in range(FEWEST_SERIES)], name="region"))
        .stack()
        .rename("count")
    )
    rows = rows.reset_index()
    return rows.assign(report_date=rows["date"] + dt.timedelta(21) * (random.random(len(rows)) < 0.2)) if late else rows


def closes(rows, config, alarms_only):
    replay = _prepare(rows, build_settings(config, Path()), None, None, "cases")
    if alarms_only:
        replay.give_alarms_only()
    return with_earlier(replay), replay.settings.calendar


@pytest.mark.parametrize(
    ("period", "late", "options", "saves"),
    [
        ("week", False, {}, True),
        ("day", False, {}, True),
        ("week", False, {"exclude": [["2018-02-01", "2018-11-01"]], "min_cases": [0, 1]}, True),
        ("week", False, {"fdr": "bh"}, False),
        ("week", True, {}, False),
    ],
)
def test_the_alarms_statuses_and_reasons_are_the_same(period, late, options, saves):
    rows = sparse_counts(7 if period == "week" else 1, late)
    config = {"calendar": {"period": period}, "detector": [{"method": "multiscale", **options}]}
    (full, calendar), (short, _) = (closes(rows, config, each) for each in (False, True))
    for one, other in zip(full, short, strict=True):
        assert (one.status.tolist(), one.reason.tolist()) == (other.status.tolist(), other.reason.tolist())
        assert one.alarms(calendar, ()) == other.alarms(calendar, ())
    fitted = [sum(np.isfinite(block.figures["expected"]).sum() for block in blocks) for blocks in (full, short)]
    assert (fitted[1] < 0.9 * fitted[0]) == saves
    assert sum(len(block.alarm_indices()) for block in full) > 5
    assert any("needs counts" in (reason or "") for block in full for reason in block.reason) or not saves
