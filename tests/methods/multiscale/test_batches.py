"""The result of a series is the same to the last bit, whichever other series are worked on with it."""

from dataclasses import replace

import numpy as np
import pytest

from stream_detect.methods.base import History, LevelSteps, Observed
from stream_detect.methods.multiscale.method import Multiscale
from tests.methods.test_batching import SERIES, WEEKS, assert_same_in_any_batch, varied_counts


@pytest.mark.parametrize("options", [{}, {"harmonics": 8, "population_offset": True}, {"years": 1, "skip_recent": 26}])
def test_the_forecast_and_the_decision(options):
    random, method = np.random.default_rng(0), Multiscale(Multiscale.Options(**options))
    counts, people = varied_counts(random), random.uniform(800, 1200, (WEEKS, SERIES))
    counts[:100, ::9] = 0  # These series start to report late, so their first weeks are trimmed.
    factors = random.choice([1, 1, 1, 0.5, 2], SERIES)

    def figures(columns):
        history, count = History.from_counts(counts[:-1, columns]), counts[-1, columns]
        stepped = np.flatnonzero(factors[columns] != 1)
        since = np.full(len(stepped), history.period - 40)
        history = replace(
            history,
            population=lambda periods, chunk: people[np.ix_(periods - history.period - 1, columns[chunk])],
            level_steps=lambda _: LevelSteps(stepped, since, since + 26, factors[columns[stepped]]),
        )
        forecast = method.forecast(history)
        decision = method.assess(forecast, Observed(count, count < 0, count, count > 0))
        return np.array([forecast.expected, forecast.upper, forecast.ratio, decision.score, decision.p_value])

    assert_same_in_any_batch(figures, random)
