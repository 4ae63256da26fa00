"""Compare the nowcast with the counts that came in the end: `python -m benchmarks.nowcast`.

Each nowcast reads only the buckets that were sealed at the time. The command exits with 1 unless the salmonella
intervals cover 85% to 95% of the final counts, with under half the error of the raw counts.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from stream_detect.methods.base import Ints
from stream_detect.model.calendar import Calendar
from stream_detect.monitor.counts.series_entries import SeriesEntries
from stream_detect.monitor.nowcast import nowcast

DATA = Path(__file__).parents[1] / "tests" / "data"

_UNIX_DAY, _FIRST = 719_163, 100_000
_UNFINISHED_WEEKS = 10  # The last weeks of the salmonella file still lack reports.
SLOW = np.array([0.05, 0.25, 0.35, 0.2, 0.1, 0.05])


def entries_of_file(name: str, calendar: Calendar) -> SeriesEntries:
    table = pd.read_csv(DATA / name, parse_dates=["date", "report_date"])
    day, report_day = (
        table[column].to_numpy("datetime64[D]").astype(np.int64) + _UNIX_DAY for column in ("date", "report_date")
    )
    period = calendar.period_of(day)
    count = table["count"].to_numpy() if "count" in table else np.ones(len(table), dtype=np.int64)
    return SeriesEntries(np.maximum(period, calendar.first_open(report_day)), period, count)


def entries_of(cases: Ints) -> SeriesEntries:
    period, lag = np.nonzero(cases)
    return SeriesEntries(_FIRST + period + lag, _FIRST + period, cases[period, lag])


def replayed(
    entries: SeriesEntries, buckets: Iterable[int], calendar: Calendar, total: SeriesEntries | None = None
) -> pd.DataFrame:
    """Return one row for each bucket and each period that it has a nowcast of."""
    final = np.bincount(entries.period, entries.cases, entries.bucket.max() + 1)
    rows: list[tuple[float, ...]] = []
    for bucket in buckets:
        result = nowcast(entries, bucket, calendar, total)
        rows += zip(
            *(bucket - result.periods, final[result.periods], result.so_far, result.estimate, result.low, result.high),
            strict=True,
        )
    return pd.DataFrame(rows, columns=["lag", "final", "so_far", "estimate", "low", "high"])


def print_scores(name: str, rows: pd.DataFrame) -> tuple[float, float]:
    """Print and return the coverage, and the mean absolute error over that of the raw counts."""
    inside = ((rows["low"] <= rows["final"]) & (rows["final"] <= rows["high"])).mean()
    ours, raw = ((rows[column] - rows["final"]).abs().mean() for column in ("estimate", "so_far"))
    print(f"| {name} | {len(rows):,} | {inside:.1%} | {ours:.1f} | {raw:.1f} | {ours / raw:.2f} |")
    return inside, ours / raw


def simulated(random: np.random.Generator) -> None:
    weeks, buckets = 520, range(_FIRST + 60, _FIRST + 510, 2)
    season = np.exp(0.5 * np.sin(np.arange(weeks) / 8.3)) * random.gamma(50, 1 / 50, weeks)
    wandering = random.dirichlet(30 * SLOW, weeks)
    sudden = np.where(np.arange(weeks)[:, None] // 104 % 2, [0.3, 0.4, 0.2, 0.1, 0, 0], SLOW)
    for name, mean, shares in (
        ("200 cases a week", 200, SLOW),
        ("10 cases a week", 10, SLOW),
        ("200, each week with its own delays", 200, wandering),
        ("200, delays that halve or double every two years", 200, sudden),
    ):
        cases = random.multinomial(random.poisson(mean * season), shares)
        print_scores(f"Simulated: {name}", replayed(entries_of(cases), buckets, Calendar()))

    day = np.arange(700)
    cases = random.multinomial(random.poisson(np.where(day % 7 == 0, 60, 30)), [*SLOW, 0, 0])
    for lag in range(len(SLOW)):
        for weekday in (5, 6):
            closed = (day + lag) % 7 == weekday
            cases[closed, lag + 7 - weekday] += cases[closed, lag]
            cases[closed, lag] = 0
    rows = replayed(entries_of(cases), range(_FIRST + 90, _FIRST + 690, 3), Calendar(period="day"))
    print_scores("Simulated: 30 a day, double on Mondays, no reports at weekends", rows)


def main() -> int:
    print("| Data | Nowcasts | In the 90% interval | Mean error | Of the raw counts | Ratio |\n" + "|---" * 6 + "|")
    met = True
    for wait_days in (1, 0):
        calendar = Calendar(wait_days=wait_days)
        entries = entries_of_file("salmonella_delays.csv", calendar)
        rows = replayed(entries, range(entries.bucket.min(), entries.period.max() + 1 - _UNFINISHED_WEEKS), calendar)
        coverage, ratio = print_scores(f"Salmonella, `wait_days = {wait_days}`", rows)
        met &= 0.85 <= coverage <= 0.95 and ratio < 0.5
        for lag in range(4 * wait_days):
            print_scores(f"… {f'{lag} before the latest week' if lag else 'the latest week'}", rows[rows["lag"] == lag])
    calendar = Calendar(period="day", wait_days=0)
    entries = entries_of_file("hus_2011_cases.csv", calendar)
    print_scores("HUS, by day", replayed(entries, range(entries.bucket.min(), entries.period.max() + 1), calendar))
    simulated(np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 2026))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
