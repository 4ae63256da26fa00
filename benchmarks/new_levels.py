"""Print the table of docs/new_levels.md, which says how the default detectors recover from a step.

Run it as `python -m benchmarks.new_levels`. Each row has 40 weekly series, which step after five to six years.
"""

import itertools

import numpy as np
import pandas as pd

from benchmarks.evaluation import table
from stream_detect import detect
from stream_detect.methods.base import Flags, Floats

_FACTORS, _MEANS, _SEASONS, _RUNS = (0.3, 0.6, 1.3, 1.5, 2, 5, 20), (2, 20, 500), (0.0, 0.5), 40
_WEEKS, _FIRST_STEP, _YEAR, _OUTBREAK_AFTER = 430, 270, 52, 40
_DATES = pd.date_range("2010-01-04", periods=_WEEKS, freq="7D", name="date")


def assessed(counts: Floats) -> tuple[Flags, dict[str, Floats]]:
    """Return where either detector alarms, and each one's expected counts, in the shape of `counts`."""
    rows = pd.DataFrame(counts, _DATES).rename(columns="{:04d}".format).rename_axis(columns="condition")
    result = detect(rows.stack().rename("count").reset_index(), start=_DATES[_FIRST_STEP - 1].date())
    result = result.assign(date=pd.to_datetime(result["date"]), alarm=result["status"] == "alarm")
    wide = result.pivot(index="date", columns=["method", "condition"], values=["alarm", "expected"])
    wide = wide.reindex(_DATES).sort_index(axis=1)
    alarm, expected = (
        {method: wide[name, method].to_numpy(float) for method in ("multiscale", "cusum")}
        for name in ("alarm", "expected")
    )
    return (alarm["multiscale"] == 1) | (alarm["cusum"] == 1), expected


def weeks_of_alarms(alarm: Flags) -> int:
    """Return the week after the step in which its alarms stop. They have stopped when 13 weeks pass without one."""
    weeks = np.concatenate([[0], np.flatnonzero(alarm) + 1, [2 * len(alarm)]])
    return int(weeks[np.argmax(np.diff(weeks) > 13)])


def row(random: np.random.Generator, factor: float, mean: float, season: float) -> list[str]:
    """Compare series that step with others that always had the new level, without an outbreak and with one."""
    weeks, series = np.arange(_WEEKS)[:, None], np.arange(_RUNS)
    step = _FIRST_STEP + random.integers(_YEAR, size=_RUNS)
    level = factor * mean * np.exp(season * np.sin(2 * np.pi * weeks / 52.18)) * np.ones(_RUNS)
    always, before = (random.poisson(each * random.gamma(100, 0.01, level.shape)) for each in (level, level / factor))
    stepped = np.where(weeks >= step, always, before)
    during = (weeks >= step + _OUTBREAK_AFTER) & (weeks < step + _OUTBREAK_AFTER + 2)
    outbreak = during * random.poisson(3 * np.sqrt(level + 0.01 * level**2))
    alarm, expected = assessed(np.hstack([stepped, stepped + outbreak, always + outbreak]))
    quiet, *with_outbreak = np.hsplit(alarm, 3)
    lengths = [weeks_of_alarms(quiet[step[each] :, each]) for each in series]
    shares = [np.median(each[step + _YEAR, series] / level[step + _YEAR, series]) for each in expected.values()]
    second_year = (weeks >= step + _YEAR) & (weeks < step + 2 * _YEAR)
    found = [f"{100 * (each & during).any(axis=0).mean():.0f}" for each in with_outbreak]
    stop = f"{np.median(lengths):.0f}, {np.quantile(lengths, 0.9):.0f}"
    later = f"{100 * quiet[second_year].mean():.1f}"
    return [stop, ", ".join(f"{share:.2f}" for share in shares), later, ", ".join(found)]


def main() -> None:
    random = np.random.default_rng(8401)
    header = [
        "Step",
        "Mean",
        "Season",
        "Weeks of alarms",
        "Expected after a year",
        "Later alarms %",
        "Outbreaks found %",
    ]
    cases = itertools.product(_FACTORS, _MEANS, _SEASONS)
    table(header, ([*case[:2], "yes" if case[2] else "no", *row(random, *case)] for case in cases))


if __name__ == "__main__":
    main()
