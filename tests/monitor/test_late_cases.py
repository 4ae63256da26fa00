"""Cases that come after their period has closed are held against that period's threshold, with no setting."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.config.settings_file import build_settings
from stream_detect.model.assessment import with_earlier
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.engine import Engine
from stream_detect.store.shards import pack_state
from tests.support.series import MONDAY
from tests.support.triangles import reports, triangle

pytestmark = pytest.mark.filterwarnings("ignore:.*after their period's deadline")
SOURCES = [SeriesSource(SeriesKey("cases", region), "lab") for region in "abc"] + [
    SeriesSource(SeriesKey("new", "a"), "lab")
]
NOW = 110


class Feed:
    """Regions a and b with about 15 cases a period. Periods are numbered from 0."""

    def __init__(self, periods=NOW + 4, detector="multiscale", period="week", seed=None):
        config = {"calendar": {"period": period}, "detector": [{"method": detector}]}
        self.settings = build_settings(config, Path())
        self.first = self.settings.calendar.period_holding(MONDAY)
        counts = np.resize([14, 16, 12, 18, 15], (2, periods))
        counts = counts if seed is None else np.random.default_rng(seed).poisson(15, (2, periods))
        self.counts = counts
        self.entries = [[(region, when, counts[region, when], 0) for region in (0, 1)] for when in range(periods)]
        self.by_clock = set()

    def hold_back(self, periods, until, counts=None, regions=(0,)):
        for number, when in enumerate(periods):
            self.entries[when] = [each for each in self.entries[when] if each[0] not in regions]
            for region in regions:
                self.add(until, when, counts[number] if counts else self.counts[region, when], region)
        return self

    def add(self, close, when, cases, region=0, missing=0):
        self.entries[close].append((region, when, cases, missing))
        return self

    def bucket(self, close):
        entries = np.array(self.entries[close], dtype=LEDGER_ENTRY)
        entries["period"] += self.first
        return PeriodBucket(self.first + close, entries, closed_by_clock=close in self.by_clock)

    def engine(self, through=0, skip=False):
        engine = Engine(self.settings, self.first)
        for close in range(through):
            engine.close(self.bucket(close), SOURCES, engine.detectors if skip else ())
        return engine

    def alarms(self, region="a", engine=None, start=0):
        """Return each alarm of a region as its close, its period, whether it is late, and its record."""
        engine = engine or self.engine()
        return [
            (close, block.period - self.first, block.late, record)
            for close in range(start, len(self.entries))
            for block in with_earlier(engine.close(self.bucket(close), SOURCES))
            for record in block.records(block.alarm_indices(), self.settings.calendar, ())
            if region in (record["region"], None)
        ]

    def late_alarms(self, region="a"):
        return [(close, period) for close, period, late, _ in self.alarms(region) if late]


def test_on_the_defaults_an_outbreak_in_three_silent_weeks_alarms_when_its_cases_come():
    dates = pd.date_range(MONDAY, periods=300, freq="7D")
    table = pd.DataFrame({"date": dates, "report_date": dates, "count": np.random.default_rng(1).poisson(15, 300)})
    silent = table.assign(region="a")
    silent.loc[295:297, ["report_date", "count"]] = [(dates[298] + pd.Timedelta(days=3), n) for n in (15, 75, 15)]
    result = detect(pd.concat([silent, table.assign(region="b")]), start=dates[290].date()).query("region == 'a'")
    late = result[result["reason"].str.contains("came late, at", na=False)]
    assert late[["method", "date", "count", "status"]].to_numpy().tolist() == [
        [method, dates[296], 75, "alarm"] for method in ("multiscale", "cusum")
    ]
    assert set(late["reason"]) == {"75 cases came late, at the close of 2015-W39"}
    assert late["expected"].between(14, 16).all()
    assert (late["score"] > 2).all()


def test_a_period_alarms_once_and_only_when_it_passes_its_threshold():
    feed = Feed().add(NOW, NOW - 2, 3).add(NOW + 1, NOW - 2, 30).add(NOW + 2, NOW - 2, 30)
    assert feed.late_alarms() == [(NOW + 1, NOW - 2)]
    assert Feed().add(NOW, NOW, 40).add(NOW + 1, NOW, 40).late_alarms() == []


@pytest.mark.parametrize(("period", "lag", "found"), [("week", 6, 1), ("week", 7, 0), ("day", 28, 1), ("day", 29, 0)])
def test_six_weeks_or_28_days_are_looked_at_again(period, lag, found):
    assert Feed(detector="ears", period=period).add(NOW, NOW - lag, 60).late_alarms() == [(NOW, NOW - lag)] * found


def test_on_days_a_weekly_method_alarms_for_each_rolling_week_that_holds_the_cases():
    assert Feed(400, period="day").add(399, 389, 200).late_alarms() == [(399, day) for day in range(389, 396)]


def test_a_count_that_was_missing_is_assessed_when_it_comes():
    feed = Feed().hold_back([NOW - 1], NOW, [75]).add(NOW - 1, NOW - 1, 0, missing=1).add(NOW, NOW - 1, 0, missing=-1)
    assert feed.late_alarms() == [(NOW, NOW - 1)]


def test_a_period_with_no_report_at_all_is_assessed_when_its_cases_come():
    feed = Feed().hold_back([NOW - 2, NOW - 1], NOW, [75, 15], regions=(0, 1))
    feed.by_clock = {NOW - 2, NOW - 1}
    assert feed.late_alarms() == [(NOW, NOW - 2)]


@pytest.mark.parametrize(("cases", "found"), [(4, False), (30, True)])
def test_a_condition_that_begins_with_late_cases_alarms_if_min_cases_holds(cases, found):
    assert Feed().add(NOW, NOW - 2, cases, region=3).late_alarms() == [(NOW, NOW - 2)] * found


@pytest.mark.parametrize("method", ["multiscale", "ears"])
@pytest.mark.parametrize("weeks", [3, 8, 12, 20])
def test_false_zeros_neither_raise_late_alarms_nor_hide_an_outbreak(method, weeks):
    silence = range(NOW - weeks, NOW)
    assert Feed(detector=method).hold_back(silence, NOW).late_alarms() == []
    assert Feed(detector=method).hold_back(silence, NOW).add(NOW, NOW - 2, 60).late_alarms() == [(NOW, NOW - 2)]


@pytest.mark.parametrize(("region", "weeks"), [(2, 12), (2, 100), (0, 60)])
def test_history_in_one_piece_raises_no_late_alarm_then_or_afterwards(region, weeks):
    feed = Feed()
    for when in range(NOW - weeks, NOW):
        feed.add(NOW, when, 30, region)
    assert feed.add(NOW + 1, NOW - 1, 1, region).late_alarms(None) == []


def test_late_cases_count_in_the_sums_of_the_close_that_they_come_at():
    def feed():
        made = Feed()
        for when in range(NOW - 3, NOW + 1):
            made.entries[when][0] = (0, when, 23, 0)
        return made

    on_time = [record for _, period, _, record in feed().alarms() if period == NOW]
    ((close, period, late, record),) = feed().hold_back(range(NOW - 3, NOW), NOW, [23] * 3).alarms()
    assert (close, period, late) == (NOW, NOW, False)
    assert [record | {"reason": None}] == on_time
    assert record["reason"] == "the weeks before it gained 69 cases that came late"


def test_slow_reports_of_correlated_weeks_raise_no_more_alarms_than_prompt_ones():
    random, slow = np.random.default_rng(3), []
    for number in range(12):
        level = np.convolve(random.normal(0, 0.06, 307), np.ones(8), "valid")
        slow.append(reports(triangle(300 * np.exp(level), seed=number), condition=str(number)))
    delayed, prompt = (
        (detect(table, {"detector": [{"method": "multiscale"}]}, start="2014-01-01")["status"] == "alarm").sum()
        for table in (pd.concat(slow), pd.concat(slow).assign(report_date=lambda table: table["date"]))
    )
    assert delayed <= prompt > 0


def test_late_cases_count_in_min_cases():
    feed = Feed().add(NOW, NOW, 3, region=2)
    assert feed.alarms("c") == []
    assert [period for _, period, *_ in feed.add(NOW, NOW - 1, 2, region=2).alarms("c")] == [NOW]


def test_late_cases_never_take_an_early_alarm_back():
    feed = Feed().hold_back(range(NOW - 3, NOW), NOW, [75, 0, 15]).add(NOW, NOW, 30)
    engine = feed.engine(NOW)
    finder = EarlyAlarmFinder(engine, feed.settings, feed.first + NOW)
    finder.add_entries(feed.bucket(NOW), SOURCES)
    (early,), (final,) = finder.check(SOURCES), engine.close(feed.bucket(NOW), SOURCES)
    assert early.alarm_indices()
    assert set(early.alarm_indices()) <= set(final.alarm_indices())
    assert (len(early.earlier), len(final.earlier)) == (0, 1)


def test_another_worker_goes_on_from_the_saved_state_or_from_a_short_warm_up():
    feed = Feed(seed=2).hold_back(range(NOW - 10, NOW), NOW).add(NOW, NOW - 2, 60)
    (original,) = (running := feed.engine(NOW)).detectors
    restored = feed.engine(NOW, skip=True)
    restored.detectors[0].state = dict(np.load(io.BytesIO(pack_state(original.state))))
    warmed = feed.engine(start := NOW - original.warm_up_periods, skip=True)
    for close in range(start, NOW):
        warmed.close(feed.bucket(close), SOURCES)
    np.testing.assert_equal(warmed.detectors[0].state, original.state)
    expected = feed.alarms(None, running, NOW)
    assert any(late for _, _, late, _ in expected)
    assert feed.alarms(None, restored, NOW) == feed.alarms(None, warmed, NOW) == expected


def test_a_state_from_before_late_cases_were_assessed_does_not_repeat_an_alarm():
    feed = Feed().add(NOW - 1, NOW - 1, 60).add(NOW, NOW - 1, 5)
    engine = feed.engine(NOW, skip=True)
    assert [period for _, period, late, _ in feed.alarms("a", engine, NOW) if late] == []


def test_a_method_with_a_memory_needs_all_of_the_history_to_warm_up():
    detectors = [Feed(270, detector=name).engine(270).detectors[0] for name in ("multiscale", "cusum")]
    assert [each.warm_up_periods for each in detectors] == [33, None]
