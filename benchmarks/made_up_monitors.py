"""Describe the monitors whose closes are measured: their settings, their series and their weekly counts."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.series import SeriesKey, SeriesSource

FARRINGTON_AND_CUSUM = '[[detector]]\nmethod = "improved_farrington"\n\n[[detector]]\nmethod = "cusum"\n'
DEFAULTS = ""

_REGIONS = 999  # With their total, each condition has 1,000 series.
_WIDTH, _STATE_WIDTH, _AGE_GROUPS = 20, 5, 5  # The nation is a square of districts, and so is each of its 16 states.
_SERIES_OF_A_CONDITION = (_WIDTH**2 + (_WIDTH // _STATE_WIDTH) ** 2 + 1) * (_AGE_GROUPS + 1)


class MadeUpMonitor(NamedTuple):
    """A monitor whose counts are seasonal and overdispersed.

    Attributes:
        settings: The text of its settings file.
        series: The number of its series, with the totals.
        mean: The mean weekly count of each series source.
        phase: The angle at which the season of each series source starts.
    """

    settings: str
    series: int
    series_sources: list[SeriesSource]
    mean: Floats
    phase: Floats

    def weekly_counts(self) -> Iterator[Ints]:
        """Yield each week's count of every series source. Each has a case in the first week, so that it exists."""
        chance, week = np.random.default_rng(2), 0
        while True:
            season = np.exp(0.5 * np.sin(2 * np.pi * week / 52.18 + self.phase))
            yield np.maximum(chance.poisson(self.mean * season * chance.gamma(8, 1 / 8, len(season))), week == 0)
            week += 1


def plain_monitor(series: int, detectors: str) -> MadeUpMonitor:
    """Return a monitor with no map. Most means are small, and they run from 0.01 to 50 cases a week."""
    series_sources = [
        SeriesSource(SeriesKey(f"condition_{condition}", f"{region:05d}"), "unknown")
        for condition, region in product(range(series // (_REGIONS + 1)), range(_REGIONS))
    ]
    chance, size = np.random.default_rng(1), len(series_sources)
    mean = np.exp(np.log(0.01) + np.log(5000) * chance.random(size) ** 2)
    return MadeUpMonitor(detectors, series, series_sources, mean, chance.random(size) * 2 * np.pi)


def nation(conditions: int, folder: Path) -> MadeUpMonitor:
    """Return a monitor of 400 districts in 16 states, by five age groups, and write its regions file to the folder.

    It runs the default detectors. Its conditions have from one case in two weeks to 2,000 a week in the whole nation.
    """
    chance = np.random.default_rng(1)
    people = chance.lognormal(12, 0.6, _WIDTH**2).round()
    (regions := folder / "regions.csv").write_text(_regions_file(people))
    series_sources = [
        SeriesSource(SeriesKey(f"condition_{condition}", f"{district:05d}", (f"group {age}",)), "unknown")
        for condition, district, age in product(range(conditions), range(_WIDTH**2), range(_AGE_GROUPS))
    ]
    by_age = chance.dirichlet(np.full(_AGE_GROUPS, 3.0), conditions)
    mean = np.geomspace(0.5, 2000, conditions)[:, None, None] * (people / people.sum())[:, None] * by_age[:, None]
    phase = np.repeat(chance.random(conditions) * 2 * np.pi, _WIDTH**2 * _AGE_GROUPS)
    settings = f'[series]\nstrata = ["age_group"]\nregions = "{regions}"\n'
    return MadeUpMonitor(settings, conditions * _SERIES_OF_A_CONDITION, series_sources, mean.ravel(), phase)


def _regions_file(people: Floats) -> str:
    lines, states = ["region,parent,population,latitude,longitude,neighbours"], set()
    for district, size in enumerate(people):
        row, column = divmod(district, _WIDTH)
        around = [(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)]
        neighbours = [f"{y * _WIDTH + x:05d}" for y, x in around if 0 <= y < _WIDTH and 0 <= x < _WIDTH]
        states.add(state := f"S{row // _STATE_WIDTH}{column // _STATE_WIDTH}")
        lines.append(
            f"{district:05d},{state},{size:.0f},{47 + row * 0.3:.1f},{6 + column * 0.45:.2f},{' '.join(neighbours)}"
        )
    return "\n".join([*lines, *(f"{state},,,,," for state in sorted(states)), ""])
