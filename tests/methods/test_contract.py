"""What holds for every method in the registry, and for each variant that has code of its own."""

import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from stream_detect.methods.base import History, Observed, has_reason
from stream_detect.methods.registry import METHODS
from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import Region
from stream_detect.model.series import SeriesKey
from tests.support.series import MONDAY

VARIANTS = [
    *((name, {}) for name in METHODS),
    ("multiscale", {"population_offset": True, "skip_recent": 8}),
    ("multiscale", {"fdr": "bh"}),
    ("improved_farrington", {"population_offset": True}),
    ("cusum", {"shift": "estimate", "refit_every": 3}),
    ("cusum", {"false_alarm_probability": 0.1, "horizon": 10, "population": "offset", "refit_every": 5}),
    ("spatial_cusum", {"baseline": "glm", "simulations": 50, "refit_every": 3}),
    ("ears", {"variant": "C3"}),
]
pytestmark = pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)

CALENDAR, TRAINING, MONITORED = Calendar(), 270, 8
FIRST = CALENDAR.period_holding(MONDAY)
REGIONS = {code: Region(neighbours=tuple(others)) for code, others in {"a": "b", "b": "ac", "c": "b"}.items()}
MEANS = {"sparse": 0.1, "middling": 4, "dense": 300}
SERIES = [SeriesKey(condition, region) for condition in MEANS for region in REGIONS]


def made_up_counts():
    random = np.random.default_rng(4)
    season = 1 + 0.4 * np.sin(np.arange(TRAINING + MONITORED) / 8.3)
    means = np.outer(season, [MEANS[key.condition] for key in SERIES])
    counts = random.poisson(means * random.gamma(30, 1 / 30, means.shape)).astype(float)
    counts[random.random(counts.shape) < 0.03] = np.nan
    counts[-4:-2] = np.rint(5 * means[-4] + 20)
    return counts


def read_only(array):
    array = array.view()
    array.flags.writeable = False
    return array


def run(name, options, counts, series=SERIES, restart=False):
    """Each figure by period and series. The history fails the test if it is asked for what is not yet known."""
    settings = msgspec.convert(options, METHODS[name].Options)
    method, figures = METHODS[name](settings), {}
    for now in range(TRAINING, len(counts)):

        def earlier(periods, columns, now=now):
            assert (periods < FIRST + now).all()
            return np.where(periods[:, None] < FIRST, np.nan, counts[np.ix_((periods - FIRST).clip(0), columns)])

        def population(periods, columns, now=now):
            assert (periods <= FIRST + now).all()
            return np.outer(1000.0 + periods - FIRST, np.ones(len(columns)))

        held = read_only(np.full(len(series), now))
        history = History(CALENDAR, FIRST + now, tuple(series), held, earlier, earlier, population, REGIONS)
        count, always = read_only(counts[now]), read_only(np.ones(len(series), dtype=bool))
        forecast = method.forecast(history)
        if restart:
            forecast = method.forecast(history)
        frozen = {key: read_only(value) for key, value in vars(forecast).items() if isinstance(value, np.ndarray)}
        decision = method.assess(replace(forecast, **frozen), Observed(count, read_only(~always), count, always))
        ran = ~has_reason(forecast.reason) & ~np.isnan(count)
        for key, value in {"expected": forecast.expected, "upper": forecast.upper, **vars(decision)}.items():
            if value is not None:
                figures.setdefault(key, []).append(np.where(ran, value, np.nan))
        if restart:
            np.savez(saved := io.BytesIO(), allow_pickle=False, **method.state)
            method = METHODS[name](settings)
            method.state = dict(np.load(io.BytesIO(saved.getvalue())))
    return {key: np.array(rows) for key, rows in figures.items()}


def assert_same(ours, theirs, columns=slice(None), rtol=0.0):
    assert ours.keys() == theirs.keys()
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key][:, columns], rtol=rtol, err_msg=key)


def test_it_finds_a_large_outbreak_without_touching_its_input_or_reading_the_future(name, options):
    counts = made_up_counts()
    alarm = run(name, options, read_only(counts))["alarm"]
    assert alarm[-4:-2].any(axis=0).all()
    assert np.nanmean(alarm[:-4]) < 0.15
    np.testing.assert_array_equal(np.isnan(alarm), np.isnan(counts[TRAINING:]))


def test_saving_the_state_or_forecasting_twice_changes_nothing(name, options):
    assert_same(run(name, options, made_up_counts(), restart=True), run(name, options, made_up_counts()))


def test_a_series_gets_the_same_answer_alone_in_a_batch_or_reordered(name, options):
    counts = made_up_counts()
    together = run(name, options, counts)
    alone = [3, 4, 5] if name == "spatial_cusum" or "fdr" in options else [4]  # whose unit is a condition
    for columns in (alone, [8, 0, 5, 2, 7, 3, 1, 6, 4]):
        result = run(name, options, counts[:, columns], [SERIES[column] for column in columns])
        assert_same(result, together, columns, rtol=1e-12)


def test_threads_do_not_disturb_each_other(name, options):
    with ThreadPoolExecutor(2) as pool:
        assert_same(*pool.map(lambda _: run(name, options, made_up_counts()), range(2)))


def test_a_count_alarms_above_its_threshold_and_at_a_small_p_value(name, options):
    counts, settings = made_up_counts(), msgspec.convert(options, METHODS[name].Options)
    result = run(name, options, counts)
    ran, alarm, count = ~np.isnan(result["alarm"]), result["alarm"] == 1, counts[TRAINING:]
    rules = [count > result["upper"]] if np.isfinite(result["upper"]).any() else []
    if "q_value" in result:
        rules.append((result["q_value"] <= settings.level) & (result["score"] > 0))
    elif "p_value" in result:
        rules.append(result["p_value"] < settings.alpha)
    for rule in rules:
        np.testing.assert_array_equal(alarm[ran], rule[ran])
    assert name == "spatial_cusum" or not alarm[count == 0].any()


@pytest.mark.filterwarnings("error")
def test_awkward_series_get_an_answer_or_a_reason_and_never_stop_the_others(name, options):
    usual = made_up_counts()
    awkward = np.zeros((len(usual), 9))
    awkward[0, 1] = awkward[TRAINING - 1, 2] = awkward[TRAINING - 52, 3] = 1e9
    awkward[:, 4], awkward[:, 5] = 1e9, np.rint(1.075 ** np.arange(len(usual)))
    awkward[::52, 6], awkward[:, 7], awkward[:TRAINING:2, 8] = 3, np.nan, np.nan
    awkward[TRAINING:, 7] = 1
    series = [*SERIES, *(SeriesKey(f"awkward {number}", "a") for number in range(9))]
    result = run(name, options, np.hstack([usual, awkward]), series)
    assert_same(run(name, options, usual), result, slice(len(SERIES)), rtol=1e-12)
    assessed = ~np.isnan(result["alarm"][:, len(SERIES) :])
    assert assessed[:, :7].all()
    assert not assessed[0, 7]
    assert np.isfinite(result["expected"][:, len(SERIES) :][assessed]).all()
    assert not result["alarm"][:, len(SERIES)].any()
