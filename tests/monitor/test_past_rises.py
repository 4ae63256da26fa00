"""Check the record of local rises, which says how seldom a rise is."""

import numpy as np
import pytest

from stream_detect.model.calendar import Calendar
from stream_detect.monitor.local_rises.past import PastRises

YEAR = 365.25 / 7


def test_it_counts_the_rises_of_five_years_that_were_as_strong_but_not_the_one_that_goes_on():
    past = PastRises(Calendar())
    past.begin("measles", 1)
    for period, statistic, region in [(10, 9.0, "a"), (100, 7.0, "a"), (200, 5.0, "b"), (299, 8.0, "c")]:
        past.add("measles", period, statistic, {region: 1.0})
    frequencies, years = past.frequencies("measles", 300), 261 / YEAR
    assert frequencies.of(6.0, {"d": 1.0}) == pytest.approx((2 / years, 1 / YEAR))
    assert frequencies.of(6.0, {"c": 2.0, "d": 1.0}) == pytest.approx((1 / years, 200 / YEAR))
    assert frequencies.of(8.5, {"d": 1.0}) == pytest.approx((0, years))


def test_a_record_that_is_stored_and_restored_after_every_period_gives_the_same_answers():
    random, kept, restored = np.random.default_rng(1), PastRises(Calendar()), PastRises(Calendar())
    answers = set()
    for period in range(1, 400):
        for _ in range(random.poisson(2)):
            regions = random.choice(list("abcdefghijkl"), random.integers(1, 4), replace=False).tolist()
            rise = 3 + random.exponential(), {region: random.random() for region in regions}
            for past in (kept, restored):
                past.begin("measles", period)
            answers.add(answer := kept.frequencies("measles", period).of(*rise))
            assert restored.frequencies("measles", period).of(*rise) == answer
            for past in (kept, restored):
                past.add("measles", period, *rise)
        restored.state = restored.state
    assert len(answers) > 300
