"""Measure the days that early alarms gain over waiting for the close: `python -m benchmarks.early_gain`.

The default detectors see each day's reports on that day. The command exits with 1 if a close withdraws an early alarm.
"""

import datetime as dt
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.simulation import FIRST_MONITORED, WEEKS, Shape, outbreak_cases, simulate
from stream_detect.evaluate.trial import bucket_of
from stream_detect.methods.base import Ints
from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.engine import Engine
from stream_detect.monitor.episodes.signals import gather_signals
from stream_detect.monitor.episodes.tracker import EpisodeTracker

HUS = Path(__file__).parents[1] / "tests" / "data" / "hus_2011_cases.csv"

_SEED, _REPLICATES = 2024, 25
_HUS_A_YEAR, _HUS_BASELINES = 65, 200

Days = dict[tuple[int, int], int]  # The key is a series and a period.


class Cases(NamedTuple):
    series: Ints
    day: Ints
    report_day: Ints
    count: Ints


class FirstDays(NamedTuple):
    """The day on which each alarm and each page first came."""

    alarms: Days
    pages: Days


def run_both_ways(settings: ResolvedSettings, cases: Cases, monitored: range) -> tuple[FirstDays, FirstDays]:
    """Return the day of each alarm and page, first with early alarms and then without."""
    calendar = settings.calendar
    series_sources = [SeriesSource(SeriesKey(str(n), UNKNOWN), UNKNOWN) for n in range(cases.series.max() + 1)]
    periods = calendar.counted_period(cases.day, cases.report_day)
    buckets = np.maximum(periods, calendar.first_open(cases.report_day))
    monitor = Engine(settings, int(buckets.min()))
    monitor.first_assessed = monitored.start
    early, late = FirstDays({}, {}), FirstDays({}, {})
    early_tracker, late_tracker = EpisodeTracker(settings), EpisodeTracker(settings)
    for period in range(int(buckets.min()), monitored.stop):
        own, deadline = np.flatnonzero(buckets == period), calendar.deadline(period)
        if period in monitored:
            # The watch begins when the period before has closed, on the day after its deadline.
            finder, seen = EarlyAlarmFinder(monitor, settings, period), cases.report_day[own].clip(deadline - 6)
            for day in range(deadline - 6, deadline + 1):
                new = own[seen == day]
                finder.add_entries(bucket_of(period, cases.series[new], periods[new], cases.count[new]), series_sources)
                signals = gather_signals(finder.check(series_sources), period, settings, provisional=True)
                _record_days(early, list(signals.signals), early_tracker.add_early_alarms(signals), period, day)
        blocks = monitor.close(bucket_of(period, cases.series[own], periods[own], cases.count[own]), series_sources)
        signals = gather_signals(blocks, period, settings)
        for days_of, tracker in (early, early_tracker), (late, late_tracker):
            _record_days(days_of, list(signals.signals), tracker.add_closed_period(signals), period, deadline + 1)
    return early, late


def _record_days(
    days_of: FirstDays, alarmed: Sequence[SeriesKey], events: list[EpisodeEvent], period: int, day: int
) -> None:
    for key in alarmed:
        days_of.alarms.setdefault((int(key.condition), period), day)
    for event in events:
        if event.page:
            days_of.pages.setdefault((int(event.episode.condition), period), day)


def first_days(days: Days, wanted: set[tuple[int, int]]) -> pd.Series:
    by_series = defaultdict(list)
    for cell in wanted & days.keys():
        by_series[cell[0]].append(days[cell])
    return pd.Series({series: min(found) for series, found in by_series.items()}, dtype=int)


def hus(count_on: str) -> tuple[FirstDays, FirstDays]:
    """Add the HUS outbreak to many Poisson baselines, whose cases are reported on their own day."""
    settings, table = build_settings({"calendar": {"count_on": count_on}}, Path()), pd.read_csv(HUS)
    day, report_day = ([dt.date.fromisoformat(d).toordinal() for d in table[name]] for name in ("date", "report_date"))
    calendar, each = settings.calendar, np.arange(_HUS_BASELINES)
    first, days = dt.date(2005, 1, 3).toordinal(), max(report_day) - dt.date(2005, 1, 3).toordinal()
    usual = np.random.default_rng(_SEED).poisson(_HUS_A_YEAR / 365.25, (days, _HUS_BASELINES))
    series = each.repeat(len(day))
    outbreak = Cases(series, np.tile(day, len(each)), np.tile(report_day, len(each)), np.ones_like(series))
    cases = Cases(*map(np.concatenate, zip(_daily(usual, first), outbreak, strict=True)))
    early, late = run_both_ways(
        settings, cases, weeks := range(calendar.period_of(min(day)), calendar.period_of(max(day)))
    )
    wanted = {
        (series, week) for series in each.tolist() for week in weeks if week >= calendar.first_open(min(report_day))
    }
    for kind in FirstDays._fields:
        soon, slow = (first_days(getattr(days_of, kind), wanted) for days_of in (early, late))
        dates = (dt.date.fromordinal(int(found.median())) for found in (soon, slow))
        print(f"HUS, counted on {count_on}, {kind}: {_gain(soon, slow)};", "median day {} against {}".format(*dates))
    return early, late


def simulated(shape: Shape) -> tuple[FirstDays, FirstDays]:
    """Each background case falls on a random day of its week, and each outbreak starts on one."""
    settings, random = build_settings({}, Path()), np.random.default_rng(_SEED)
    simulation = simulate(_REPLICATES, _SEED)
    first, each = dt.date(2000, 1, 3).toordinal(), np.arange(len(simulation.size))
    usual = random.multinomial(simulation.background + simulation.past, np.full(7, 1 / 7))
    size = simulation.size * np.sqrt(simulation.dispersion * simulation.mean[simulation.start, each])
    start = 7 * simulation.start + random.integers(7, size=len(each))
    outbreak = outbreak_cases(random, start, size, 7 * WEEKS, shape, periods_a_week=7)
    opening = settings.calendar.period_of(first)
    cases = _daily(usual.transpose(0, 2, 1).reshape(7 * WEEKS, -1) + outbreak, first)
    early, late = run_both_ways(settings, cases, range(opening + FIRST_MONITORED - 1, opening + WEEKS))
    wanted = {(series, opening + day // 7) for day, series in np.argwhere(outbreak).tolist()}
    for kind in FirstDays._fields:
        soon, slow = (first_days(getattr(days_of, kind), wanted) for days_of in (early, late))
        print(f"{len(each)} {shape} outbreaks, {kind}: {_gain(soon, slow)}")
    print(f"  all pages: {len(early.pages)} with early alarms, {len(late.pages)} without")
    return early, late


def _daily(counts: Ints, first: int) -> Cases:
    day, series = np.nonzero(counts)
    return Cases(series, first + day, first + day, counts[day, series])


def _gain(soon: pd.Series, slow: pd.Series) -> str:
    gain = (slow - soon).dropna()
    return f"{len(gain)} found, {gain.mean():.1f} days sooner (from {gain.min():.0f} to {gain.max():.0f})"


def main() -> None:
    runs = [hus("date"), hus("report_date"), simulated("sharp"), simulated("slow")]
    withdrawn = sum(len(early.alarms.keys() - late.alarms.keys()) for early, late in runs)
    print(f"Withdrawn: {withdrawn} of {sum(len(early.alarms) for early, _ in runs):,} alarms")
    sys.exit(withdrawn > 0)


if __name__ == "__main__":
    main()
