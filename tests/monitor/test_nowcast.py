"""The nowcast of one series, on made-up reporting triangles whose final counts are known."""

import numpy as np
import pytest

from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.series_entries import SeriesEntries
from stream_detect.monitor.nowcast import NO_DELAY, nowcast
from tests.support.triangles import SLOW, triangle

pytestmark = pytest.mark.filterwarnings("error")

FIRST, WEEKS, DAYS = 100_000, Calendar(), Calendar(period="day")


def entries(cases):
    period, lag = np.nonzero(cases)
    return SeriesEntries(FIRST + period + lag, FIRST + period, cases[period, lag])


def latest(cases, calendar=WEEKS, total=None):
    return nowcast(entries(cases), FIRST + len(cases) - 1, calendar, None if total is None else entries(total))


def test_steady_delays_give_the_final_count():
    result = latest(np.tile([10, 50, 30, 10], (40, 1)))
    assert (result.periods - FIRST).tolist() == [37, 38, 39]
    assert result.so_far.tolist() == [90, 60, 10]
    np.testing.assert_allclose(result.share, [0.9, 0.6, 0.1])
    assert result.estimate.tolist() == [100, 100, 100]


def test_intervals_hold_nine_in_ten_final_counts_and_the_error_is_far_under_that_of_the_raw_counts():
    noise = np.random.default_rng(1).gamma(50, 1 / 50, 460)
    cases = triangle(200 * np.exp(0.5 * np.sin(np.arange(460) / 8.3)) * noise)
    results = [nowcast(entries(cases), FIRST + last, WEEKS) for last in range(60, 460, 4)]
    periods, so_far, estimate, low, high = (
        np.concatenate([getattr(result, name) for result in results])
        for name in ("periods", "so_far", "estimate", "low", "high")
    )
    final = cases.sum(axis=1)[periods - FIRST]
    assert 0.85 < np.mean((low <= final) & (final <= high)) < 0.95
    assert np.abs(estimate - final).sum() < 0.25 * (final - so_far).sum()
    assert ((so_far <= low) & (low <= estimate) & (estimate <= high)).all()


def test_later_buckets_are_not_read():
    cases = triangle(np.full(60, 50))
    ledger = entries(cases)
    known = SeriesEntries(*(column[ledger.bucket <= FIRST + 50] for column in ledger[:3]))
    np.testing.assert_equal(nowcast(ledger, FIRST + 50, WEEKS), nowcast(known, FIRST + 50, WEEKS))


def test_an_outbreak_is_not_smoothed_away():
    result = latest(triangle([*[20] * 60, 200, 200, 200]))
    assert result.estimate[-3] == pytest.approx(200, rel=0.25)
    assert result.estimate[-2] > 130


def test_a_small_series_borrows_its_conditions_delays():
    small = np.zeros((60, 5), dtype=int)
    small[[10, 30], 0], small[-2, 1] = 1, 6
    assert latest(small).reason == "needs 20 recent cases to learn the delays from, has 8"
    result = latest(small, total=triangle(np.full(60, 300)) + small)
    np.testing.assert_allclose(result.share[::-1], SLOW.cumsum()[:4], atol=0.05)
    assert result.estimate[-2] > 10


def test_it_follows_a_change_in_the_delays():
    cases = np.vstack([triangle(np.full(70, 300)), triangle(np.full(15, 300), [0.6, 0.3, 0.1, 0, 0])])
    assert latest(cases).share[-1] == pytest.approx(0.6, abs=0.05)


def test_on_days_it_knows_that_mondays_are_busy_and_nothing_is_reported_at_weekends():
    cases = np.zeros((210, 5), dtype=int)
    for day in range(210):
        for lag in range(3):
            cases[day, lag + {5: 2, 6: 1}.get((day + lag) % 7, 0)] += 600 if day % 7 == 0 else 300
    for last in range(203, 210):
        result = nowcast(entries(cases), FIRST + last, DAYS)
        np.testing.assert_allclose(result.estimate, cases.sum(axis=1)[result.periods - FIRST], rtol=0.03)


def test_a_missing_count_gets_no_estimate_and_is_no_zero_to_the_others():
    cases = np.tile([10, 50, 30, 10], (40, 1))
    cases[38] = 0
    bucket, period, count = (
        np.append(*pair) for pair in zip(entries(cases), [FIRST + 38, FIRST + 38, 0], strict=False)
    )
    result = nowcast(SeriesEntries(bucket, period, count, 1 * (count == 0)), FIRST + 39, WEEKS)
    np.testing.assert_equal(result.estimate, [100, np.nan, 100])


def test_it_says_why_there_is_no_nowcast():
    assert latest(triangle(np.full(30, 50), [1.0])).reason == NO_DELAY
    assert latest(np.tile([5, 10, 15, 10, 10], (9, 1))).reason == (
        "needs at least 12 weeks of reports to learn the delays from, has 9"
    )
    assert latest(np.zeros((30, 2), dtype=int)).reason.endswith("has 0")


@pytest.mark.parametrize("calendar", [WEEKS, DAYS])
def test_withdrawals_gaps_and_huge_counts_still_give_ordered_figures(calendar):
    random = np.random.default_rng(2)
    for _ in range(30):
        cases = random.integers(-1, 4, (50, 4)) * random.choice([0, 1, 10**7], (50, 1), p=[0.5, 0.45, 0.05])
        cases[:, 0] = np.abs(cases).sum(axis=1)
        result = latest(cases, calendar)
        assert ((result.so_far <= result.low) & (result.low <= result.high) & np.isfinite(result.high)).all()
