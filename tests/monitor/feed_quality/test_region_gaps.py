"""A region that falls silent and then sends its backlog under a new date, while its source goes on as usual."""

from pathlib import Path

import numpy as np
import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.trial import bucket_of
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.engine import Engine
from tests.support.series import MONDAY

REGIONS = "abcdefghij"
SOURCES = [SeriesSource(SeriesKey("cases", region, (sex,)), "lab") for region in REGIONS for sex in "fm"]
RESTS = (
    "rests on a backlog: 100% of the count came from region a, after a delay of {} in which it sent little or nothing"
)


def feed(mean=8, periods=70):
    return np.random.default_rng(0).poisson(mean, (periods, len(SOURCES)))


def with_backlog(counts, gap, columns=slice(0, 2)):
    counts[-1, columns] += counts[-1 - gap : -1, columns].sum(axis=0)
    counts[-1 - gap : -1, columns] = 0
    return counts


def last_alarms(counts, *, period="week", method="multiscale", early=False, dated_earlier=0, **series):
    """Return the reason of each alarm of the last period, and whether it rests on a backlog, by region and sex."""
    config = {"calendar": {"period": period}, "series": {"strata": ["sex"], **series}, "detector": [{"method": method}]}
    settings = build_settings(config, Path())
    first, each = settings.calendar.period_holding(MONDAY), np.arange(len(SOURCES))
    engine, last = Engine(settings, first), first + len(counts) - 1
    for when, sent in enumerate(counts[:-1], first):
        engine.close(bucket_of(when, each, when, sent), SOURCES, engine.detectors)
    periods = np.append(np.full(len(each), last), last - 2)
    bucket = bucket_of(last, np.append(each, 0), periods, np.append(counts[-1], dated_earlier))
    if early:
        finder = EarlyAlarmFinder(engine, settings, last)
        finder.add_entries(bucket, SOURCES)
    (block,) = finder.check(SOURCES) if early else engine.close(bucket, SOURCES)
    return {
        "".join(block.series[index].codes[1:]): (block.reason[index], index in block.backlogs)
        for index in block.alarm_indices()
    }


@pytest.mark.parametrize("early", [False, True])
def test_the_backlog_is_named_in_the_region_its_strata_and_its_total(early):
    alarms = last_alarms(with_backlog(feed(), 4), early=early)
    assert [alarms[name] for name in ("a*", "af", "am")] == [(RESTS.format("4 weeks"), True)] * 3
    assert "came from region a" in alarms["**"][0]
    assert alarms["**"][1]


def test_a_whole_state_or_several_regions_can_have_the_gap(tmp_path):
    (path := tmp_path / "regions.csv").write_text("region,parent\nN,\na,N\nb,N\n")
    counts = with_backlog(feed(), 3, slice(0, 4))
    assert all("from region N," in last_alarms(counts, regions=str(path))[name][0] for name in ("a*", "b*", "N*"))
    assert " and 1 more, each after a delay" in last_alarms(counts)["**"][0]


def test_on_days_a_weekend_is_no_gap_but_three_working_days_are():
    counts = feed(periods=71) * np.resize([1, 1, 1, 1, 1, 0, 0], 71)[:, None]
    monday = counts.copy()
    monday[-1, :2] *= 4
    assert last_alarms(monday, period="day", method="ears")["a*"] == (None, False)
    assert last_alarms(with_backlog(counts, 5), period="day", method="ears")["a*"] == (RESTS.format("5 days"), True)


def test_an_outbreak_inside_a_backlog_counts_in_full():
    counts = with_backlog(feed(), 3)
    counts[-1, 0] += 60
    assert not last_alarms(counts)["a*"][1]


def test_a_gap_whose_cases_come_with_their_own_dates_explains_nothing():
    counts = feed()
    counts[-4:-1, :2], counts[-1, :2] = 0, 25
    assert last_alarms(counts, dated_earlier=48)["a*"] == (None, False)


@pytest.mark.parametrize("before", [[1] * 8, [0, 0, 12, 0, 0, 0, 9, 0], [40, 30, 20, 12, 8, 4, 2, 1]])
def test_zeros_after_few_clumped_or_fading_cases_do_not_explain_an_outbreak(before):
    counts = feed()
    counts[:, :2] = 0
    counts[:, 0] = np.resize(before, 70) if before[0] < 40 else 1
    counts[-12:, 0] = [*before, 0, 0, 0, 20 * max(before[-4:])]
    assert last_alarms(counts)["a*"] == (None, False)
