"""Measure how well silent sources and regions are noticed, and how often falsely: `python -m benchmarks.sources`."""

from pathlib import Path

import numpy as np
import pandas as pd

from stream_detect import datasets
from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.simulation import SCENARIOS, WEEKS, simulate
from stream_detect.evaluate.trial import bucket_of
from stream_detect.methods.base import Floats, Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource
from stream_detect.monitor.engine import Engine
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes

DATA = Path(__file__).parents[1] / "tests" / "data"

_SEED, _OPENING = 2024, 104_356
_SOURCES, _SOUND_WEEKS, _SILENT_WEEKS = 500, 30, 8


def drops(counts: Ints) -> Ints:
    """Return the row and the column of each `dropped` event, where each column of `counts` is a source."""
    volumes, each = SourceVolumes(Calendar()), np.arange(counts.shape[1])
    series_sources = [SeriesSource(SeriesKey("cases", UNKNOWN), str(column)) for column in each]
    found = [
        (row, int(event.source))
        for row, sent in enumerate(counts)
        for event in volumes.add(bucket_of(_OPENING + row, each, _OPENING + row, sent), series_sources)
        if event.change == "dropped"
    ]
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def weekly(table: pd.DataFrame, column: str) -> Ints:
    """Return the table's cases by the week of this date column, as the volumes of one source."""
    cases = pd.Series(table.get("count", 1), table.index).groupby(pd.to_datetime(table[column])).sum()
    return cases.resample("W").sum().to_numpy()[:, None]


def backlogs_named(counts: Ints, week: int) -> tuple[Floats, Floats]:
    """Return which regions alarm in a week, and which of those alarms rest on a backlog. All have one source."""
    calendar = Calendar()
    config = {
        "calendar": {"monitor_from": calendar.first_date(_OPENING + week)},
        "detector": [{"method": "multiscale"}],
    }
    engine, each = Engine(build_settings(config, Path()), _OPENING), np.arange(counts.shape[1])
    series_sources = [SeriesSource(SeriesKey("cases", str(column)), UNKNOWN) for column in each]
    for row, sent in enumerate(counts[: week + 1]):
        blocks = engine.close(bucket_of(_OPENING + row, each, _OPENING + row, sent), series_sources)
    alarms, resting = np.zeros((2, len(each)))
    for index in blocks[0].alarm_indices():
        if (region := blocks[0].series[index].region) != TOTAL:
            alarms[int(region)], resting[int(region)] = 1, index in blocks[0].backlogs
    return alarms, resting


def region_gaps() -> None:
    """Let a tenth of the regions hold back three weeks of cases, and give the others an outbreak of the same size."""
    for mean in (1, 3, 5, 10, 30):
        counts = np.random.default_rng(_SEED).poisson(mean, (104, 10 * _SOURCES))
        counts[-1] += np.random.default_rng(_SEED + 1).poisson(3 * mean, counts.shape[1])
        counts[-4:-1, :_SOURCES] = 0
        alarms, resting = backlogs_named(counts, len(counts) - 1)
        silent, other = (
            resting[part].sum() / alarms[part].sum() for part in np.split(np.arange(len(alarms)), [_SOURCES])
        )
        print(f"{mean} cases a week; alarms that rest on a backlog: {silent:.0%} after a gap, {other:.2%} of outbreaks")


def main() -> None:
    simulation = simulate(5, _SEED)
    by_scenario = np.bincount(simulation.scenario[drops(simulation.counts)[:, 1]], minlength=len(SCENARIOS)) / 5 / WEEKS
    print(f"False drops in the simulation: {by_scenario.mean():.2%} of weeks, at most {by_scenario.max():.2%}")
    real = {name: pd.read_csv(DATA / f"{name}.csv") for name in ("influenza_districts", "danish_deaths")}
    for name, table in (real | {"salmonella_newport": datasets.salmonella_newport()}).items():
        print(f"{name}: {len(drops(counts := weekly(table, 'date')))} drops in {len(counts)} weeks")
    counts = weekly(pd.read_csv(DATA / "salmonella_delays.csv"), "report_date")
    print(f"salmonella_delays, by report date: {len(drops(counts))} drops in {len(counts)} weeks")
    for mean in (1, 3, 10, 30):
        sound = np.random.default_rng(_SEED).poisson(mean, (_SOUND_WEEKS, _SOURCES))
        rows = drops(np.pad(sound, ((0, _SILENT_WEEKS), (0, 0))))[:, 0] - _SOUND_WEEKS + 1
        shares = ", ".join(f"{((rows > 0) & (rows <= weeks)).sum() / _SOURCES:.0%}" for weeks in (1, 2, 4, 8))
        print(f"{mean} cases a week, then none; noticed within 1, 2, 4 and 8 weeks: {shares}")
    region_gaps()


if __name__ == "__main__":
    main()
