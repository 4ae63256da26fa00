"""Baselines follow a lasting step, and the engine reports it once."""

import datetime as dt
import io
from pathlib import Path

import numpy as np
import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.trial import bucket_of
from stream_detect.methods.base import NO_STEPS
from stream_detect.methods.season.left_out import still_left_out
from stream_detect.model.assessment import ALARM
from stream_detect.model.calendar import Calendar
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.engine import Engine
from stream_detect.monitor.level_changes import LevelChanges

MONDAY, STEP = dt.date(2010, 1, 4), 280
WEEKS = np.arange(400)
SEASON = np.exp(0.5 * np.sin(2 * np.pi * WEEKS / 52.18))
TOTAL = SeriesKey("flu", "*")


class Run:
    """Closes Poisson counts with these means, which have one column for each region. Periods are counted from 0."""

    def __init__(self, means, first=261, resume=False, **config):
        counts = np.random.default_rng(1).poisson(means).reshape(len(means), -1)
        settings = build_settings(config, Path())
        self.opening = opening = settings.calendar.period_holding(MONDAY)
        regions = ["unknown"] if counts.shape[1] == 1 else [f"r{number}" for number in range(counts.shape[1])]
        sources = [SeriesSource(SeriesKey("flu", region), "lab") for region in regions]
        self.engine = engine = Engine(settings, opening)
        engine.first_assessed, self.blocks = opening + first, {}
        for period, row in enumerate(counts, opening):
            for block in engine.close(bucket_of(period, np.arange(len(row)), period, row), sources):
                self.blocks.setdefault(block.method, {})[period - opening] = block
            if resume:
                np.savez(saved := io.BytesIO(), allow_pickle=False, **engine.levels.state)
                LevelChanges.__init__(engine.levels, settings, engine.count_matrix)
                engine.levels.state = dict(np.load(io.BytesIO(saved.getvalue())))

    def changes(self, learnt=True, method="multiscale"):
        blocks = self.blocks[method].items()
        return [(at, change) for at, block in blocks for change in block.level_changes if change.learnt == learnt]

    def expected(self, method, periods, series=TOTAL):
        blocks = [self.blocks[method][period] for period in periods]
        return np.array([block.figures["expected"][block.series.index(series)] for block in blocks])

    def alarms(self, method, series=TOTAL):
        return [at for at, block in self.blocks[method].items() if block.status[block.series.index(series)] == ALARM]


def stepped(factor, since=STEP, until=None):
    return np.where(np.isin(WEEKS, WEEKS[since:until]), factor, 1.0)


@pytest.mark.parametrize("factor", [0.3, 1.5, 4, 20])
def test_both_defaults_learn_a_step_keep_their_season_and_find_the_next_outbreak(factor):
    means = 100 * SEASON * stepped(factor)
    run = Run(means * stepped(2.2, STEP + 40, STEP + 42))
    [(at, change)] = run.changes()
    assert (at, change.since - run.opening, change.returns) == (STEP + 27, STEP, False)
    assert change.cases / change.expected == pytest.approx(factor, rel=0.1)
    for method in ("multiscale", "cusum"):
        assert run.expected(method, WEEKS[at:]) == pytest.approx(means[at:], rel=0.15)
        later = [week for week in run.alarms(method) if week >= at]
        assert STEP + 40 in later
        assert len(later) <= 4


def test_a_rise_is_reported_at_every_close_from_its_eighth_week_until_it_is_learnt():
    run = Run(100 * SEASON * stepped(3))
    assert [at for at, _ in run.changes(learnt=False)] == list(range(STEP + 8, STEP + 27))


def test_an_outbreak_of_four_months_is_not_learnt():
    run = Run(100 * SEASON * stepped(3, until=STEP + 18))
    assert not run.changes()
    assert STEP + 18 <= run.changes(learnt=False)[-1][0] <= STEP + 20
    assert run.expected("cusum", WEEKS[STEP:]) == pytest.approx(100 * SEASON[STEP:], rel=0.1)


def test_the_end_of_a_longer_outbreak_is_learnt_sooner_and_its_level_is_never_taken_for_normal():
    run = Run(100 * SEASON * stepped(3, until=STEP + 35) * stepped(3, STEP + 70))
    changes = [(at - STEP, change.returns) for at, change in run.changes()]
    assert changes == [(27, False), (35 + 13, True), (70 + 27, False)]
    assert not any(block.earlier_levels for block in run.blocks["cusum"].values())


def test_a_return_to_normal_is_marked_and_its_alarms_carry_the_earlier_level():
    run = Run(100 * SEASON * stepped(0.3, until=STEP + 60) * stepped(3, 390))
    assert [change.returns for _, change in run.changes()] == [False, True]
    assert run.blocks["cusum"][STEP + 62].earlier_levels == {0: pytest.approx(1 / 0.3, rel=0.15)}
    assert 391 in run.alarms("cusum")
    assert not run.blocks["cusum"][391].earlier_levels


@pytest.mark.parametrize(
    "means",
    [
        20 * SEASON * np.exp(0.005 * WEEKS),
        500 * SEASON * np.exp(-0.005 * WEEKS),
        50 + 500 * np.exp(-((WEEKS % 52 - 26) ** 2) / 72) * np.array([1, 0.7, 1.3, 1, 0.8, 3, 0.2, 1])[WEEKS // 52],
    ],
    ids=["growth", "decline", "a severe and a mild season"],
)
def test_trends_and_seasons_are_no_steps(means):
    assert not Run(means).changes()


def test_a_step_before_monitoring_is_learnt_but_not_reported():
    means = (100 * SEASON * stepped(4, 200))[:270]
    run = Run(means)
    assert not run.changes()
    assert run.expected("cusum", range(261, 270)) == pytest.approx(means[261:], rel=0.1)


def test_a_step_is_learnt_from_a_year_and_a_half_of_history():
    run = Run((100 * SEASON * stepped(3, 78))[:130], first=60)
    assert [change.since - run.opening for _, change in run.changes()] == [78]


def test_catching_up_and_resuming_give_the_same_state_as_every_close():
    means = np.outer(SEASON * stepped(3, 150) * stepped(0.5, 250), [50, 2, 0.3])[:300]
    detector = [{"method": "multiscale"}]
    runs = [Run(means, first, resume, detector=detector) for first, resume in ((140, False), (140, True), (299, False))]
    assert len(runs[0].changes()) == 2
    assert runs[0].changes() == runs[1].changes()
    for run in runs[1:]:
        for name, array in runs[0].engine.levels.state.items():
            assert run.engine.levels.state[name] == pytest.approx(array, rel=1e-9)


def test_sparse_parts_take_their_totals_step_without_a_report_and_an_unchanged_part_keeps_its_level():
    means = np.column_stack([np.outer(stepped(4), [0.5] * 40 + [30]), np.full(len(WEEKS), 20)])[:320]
    run = Run(means)
    assert [change.series for _, change in run.changes()] == [TOTAL]
    sparse = [run.expected("cusum", [319], SeriesKey("flu", f"r{number}"))[0] for number in range(40)]
    assert np.mean(sparse) == pytest.approx(2, rel=0.15)
    assert run.expected("cusum", [319], SeriesKey("flu", "r41")) == pytest.approx(20, rel=0.15)


def test_a_part_is_reported_for_a_step_of_its_own():
    run = Run(np.column_stack([5 * stepped(4), np.full(len(WEEKS), 300)])[:320])
    assert [change.series.region for _, change in run.changes()] == ["r0"]


def test_excluded_periods_become_the_level_of_the_other_detectors_only():
    days = [str(MONDAY + dt.timedelta(weeks=week)) for week in (STEP, STEP + 60)]
    detectors = [{"method": "cusum"}, {"method": "cusum", "name": "excluding", "exclude": [days]}]
    run = Run((100 * stepped(0.3))[:330], detector=detectors)
    assert [len(run.changes(method=name)) for name in ("cusum", "excluding")] == [1, 0]
    assert run.expected("excluding", [329]) == pytest.approx(100, rel=0.1)


def test_a_baseline_that_is_fitted_once_follows_no_step():
    run = Run(100 * stepped(4), detector=[{"method": "cusum", "refit_every": 0}])
    assert run.alarms("cusum")[-120:] == list(range(STEP, 400))
    assert not run.engine.levels.state


def test_a_daily_monitor_learns_a_step_in_the_middle_of_a_week():
    days = np.arange(860)
    means = 30 * np.where(days % 7 < 5, 1.0, 0.4) * np.where(days >= 633, 5, 1)
    run = Run(means, first=625, calendar={"period": "day"})
    [(at, change)] = run.changes()
    assert abs(change.since - run.opening - 633) < 7
    assert run.expected("cusum", days[at:]) == pytest.approx(means[at:], rel=0.12)
    assert run.expected("multiscale", days[at:]) == pytest.approx(150 * 5.8, rel=0.12)


def test_cusum_recovers_from_growth_that_is_no_step():
    run = Run(200 * np.exp(0.01 * (WEEKS - STEP).clip(0, 50)))
    assert len([week for week in run.alarms("cusum") if week >= STEP + 80]) <= 2


def test_only_a_run_of_alarms_that_lasts_for_months_enters_a_refit():
    short, lasting = ([[week, series] for week in range(100, end, 2)] for series, end in ((0, 126), (1, 140)))
    kept = still_left_out(np.array([*lasting, *short, [150, 1]]), NO_STEPS, Calendar())
    assert kept.tolist() == [*short, [150, 1]]
