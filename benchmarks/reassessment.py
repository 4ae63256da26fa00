"""Measure the ways to assess late cases: `python -m benchmarks.reassessment [METHOD [SEED]]`.

Outbreaks are added to the real salmonella reports. An outbreak's cases fall ill over a few weeks, and each is reported
with the delays of its own week in the file. Both ways of counting read the same buckets. Each gets the highest `alpha`
at which the file without outbreaks alarms at no more than a given share of the closes.

With `late` as the method, it measures what the detectors make of late cases when `reassess` is off.
"""

import datetime as dt
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.nowcast import SLOW, entries_of_file
from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.simulation import outbreak_cases
from stream_detect.methods.base import Floats, Ints
from stream_detect.model.assessment import ALARM
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.engine import Engine

_CALENDAR = Calendar()
_FIRST = _CALENDAR.period_holding(dt.date(2001, 1, 1))
_START, _END = 270, 765  # Monitoring runs from March 2006 until the file's weeks are no longer complete.
_OUTBREAKS, _SIZES = 300, (0.5, 1.0, 2.0)  # A size is in weeks' worth of the usual cases.
_FOLLOWED = 10  # An alarm counts if it comes within this many weeks of an outbreak's first onset.
_RATES = (0.025, 0.01)  # These must be in falling order.
_REASSESS = 4
_MEANS, _QUIET_SERIES = (5, 50, 500), 100


def real_triangle() -> Ints:
    entries = entries_of_file("salmonella_delays.csv", _CALENDAR)
    lag = entries.bucket - entries.period
    cases = np.zeros((entries.period.max() + 1 - _FIRST, lag.max() + 1), dtype=np.int64)
    np.add.at(cases, (entries.period - _FIRST, lag), entries.cases)
    return cases[:_END]


def alarm_p_values(cases: Ints, by_report_date: bool, detector: dict[str, Any]) -> Floats:
    """Return the least p-value of each close's alarms for each series, or infinity if there is no alarm.

    An alarm with no p-value has 0. `cases` is indexed by week, lag and series.
    """
    calendar = {"start": _CALENDAR.first_date(_FIRST), "monitor_from": _CALENDAR.first_date(_FIRST + _START)}
    monitor = Engine(build_settings({"calendar": calendar, "detector": [detector]}, Path()), _FIRST)
    series_sources = [SeriesSource(SeriesKey(f"{number:05d}", "unknown"), "") for number in range(cases.shape[2])]
    least = np.full((len(cases), len(series_sources)), np.inf)
    for week in range(len(cases)):
        lags = np.arange(min(week + 1, cases.shape[1]))
        entries = np.zeros((len(lags), len(series_sources)), dtype=LEDGER_ENTRY)
        entries["series_source"], entries["count"] = np.arange(len(series_sources)), cases[week - lags, lags]
        entries["period"] = _FIRST + week - lags[:, None] * (not by_report_date)
        for latest in monitor.close(PeriodBucket(_FIRST + week, entries[entries["count"] > 0]), series_sources):
            for block in (latest, *latest.earlier):
                alarms = np.flatnonzero(block.status == ALARM)
                columns = [int(block.series[index].condition) for index in alarms]
                least[week, columns] = np.minimum(least[week, columns], np.nan_to_num(block.figures["p_value"][alarms]))
    return least


def alphas(real: Ints, by_report_date: bool, detector: dict[str, Any]) -> Iterator[float]:
    """Yield the `alpha` that gives each of `_RATES`.

    The search repeats, because a week alarms only once, so a lower `alpha` can uncover an alarm at a later close.
    """
    alpha, p_values = 0.1, None
    for rate in _RATES:
        allowed = round(rate * (_END - _START))
        while p_values is None or np.isfinite(p_values[allowed]):
            if p_values is not None:
                alpha = 0.999 * min(alpha, float(p_values[allowed]))
            p_values = np.sort(alarm_p_values(real[:, :, None], by_report_date, detector | {"alpha": alpha})[:, 0])
        yield alpha


def with_outbreaks(real: Ints, random: np.random.Generator) -> tuple[Ints, Ints, Floats]:
    """Return one series for each outbreak and a last one with the file alone, and each outbreak's start and size."""
    size = np.repeat(_SIZES, _OUTBREAKS)
    start = random.integers(_START, _END - _FOLLOWED, len(size))
    usual = np.convolve(real.sum(axis=1), np.ones(5) / 5, "same")
    onsets = outbreak_cases(random, start, size * usual[start], _END, "sharp")
    added = random.multinomial(onsets, (real / real.sum(axis=1, keepdims=True))[:, None]).transpose(0, 2, 1)
    return real[:, :, None] + np.pad(added, ((0, 0), (0, 0), (0, 1))), start, size


def quiet_series(random: np.random.Generator) -> tuple[Ints, Ints]:
    """Return simulated series with slow reports and no outbreak, and the mean of each."""
    means = np.repeat(_MEANS, _QUIET_SERIES)
    counts = random.negative_binomial(means, 0.5, (_START + 104, len(means)))
    return random.multinomial(counts, random.dirichlet(60 * SLOW, counts.shape)).transpose(0, 2, 1), means


def without_reassessment(random: np.random.Generator) -> None:
    """Compare the delayed cases with the same cases if all had come in time, on each detector's defaults."""
    (cases, start, size), (quiet, means) = with_outbreaks(real_triangle(), random), quiet_series(random)
    print(
        f"| Method | Reports | File's closes in alarm | Found, sizes {_SIZES} | Weeks | False alarms, means {_MEANS} |"
    )
    for method in ("multiscale", "cusum", "improved_farrington", "ears"):
        for name, prompt in (("in time", True), ("delayed", False)):
            real, false = (
                alarm_p_values(each.sum(axis=1, keepdims=True) if prompt else each, False, {"method": method})
                for each in (cases, quiet)
            )
            weeks = _delays(real, start)
            found = ", ".join(f"{np.isfinite(weeks[size == each]).mean():.0%}" for each in _SIZES)
            rates = ", ".join(f"{np.isfinite(false[_START:, means == mean]).mean():.2%}" for mean in _MEANS)
            alone, largest = np.isfinite(real[_START:, -1]).mean(), np.nanmean(weeks[size == _SIZES[-1]])
            print(f"| `{method}` | {name} | {alone:.1%} | {found} | {largest:.1f} | {rates} |", flush=True)


def gains(method: str, random: np.random.Generator) -> None:
    cases, start, size = with_outbreaks(real := real_triangle(), random)
    ways = [(True, {"method": method}), (False, {"method": method, "reassess": _REASSESS})]
    print("Each pair is by report date, then reassessed.")
    print("| Closes in alarm | `alpha` | Size | Found | Weeks to alarm | Gained |\n" + "|---" * 6 + "|")
    for pair in zip(*(alphas(real, *way) for way in ways), strict=True):
        runs = [
            alarm_p_values(cases, by, each | {"alpha": alpha}) for (by, each), alpha in zip(ways, pair, strict=True)
        ]
        rates = ", ".join(f"{np.isfinite(run[_START:, -1]).mean():.1%}" for run in runs)
        for each in _SIZES:
            theirs, ours = (_delays(run, start)[size == each] for run in runs)
            both = np.isfinite(theirs + ours)
            gain = theirs[both] - ours[both]
            print(
                f"| {rates} | {pair[0]:.2g}, {pair[1]:.2g} | {each:g} "
                f"| {np.isfinite(theirs).mean():.0%}, {np.isfinite(ours).mean():.0%} "
                f"| {theirs[both].mean():.2f}, {ours[both].mean():.2f} "
                f"| {gain.mean():.2f} ± {1.96 * gain.std() / np.sqrt(len(gain)):.2f} |"
            )


def false_alarms(method: str, random: np.random.Generator) -> None:
    cases, means = quiet_series(random)
    alarms = np.isfinite(alarm_p_values(cases, False, {"method": method, "reassess": _REASSESS})[_START:])
    rates = ", ".join(f"{alarms[:, means == mean].mean():.2%} at a mean of {mean}" for mean in _MEANS)
    print(f"Closes in alarm on simulated series with no outbreak, at the default alpha: {rates}")


def _delays(p_values: Floats, start: Ints) -> Floats:
    """Return the closes from each outbreak's start to its first alarm that the file alone does not raise, or NaN."""
    weeks, alarms = start + np.arange(_FOLLOWED)[:, None], np.isfinite(p_values)
    own = alarms[weeks, np.arange(len(start))] & ~alarms[weeks, -1]
    return np.where(own.any(axis=0), own.argmax(axis=0), np.nan)


def main(method: str = "multiscale", seed: str = "2026") -> None:
    random = np.random.default_rng(int(seed))
    if method == "late":
        without_reassessment(random)
    else:
        gains(method, random)
        false_alarms(method, random)


if __name__ == "__main__":
    main(*sys.argv[1:])
