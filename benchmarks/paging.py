"""Measure which outbreaks page, and how often chance does: `python -m benchmarks.paging`.

It uses the default detectors, and exits with 1 if the Newport data miss their target.
"""

import datetime as dt
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from stream_detect import datasets
from stream_detect.api import replay_rows
from stream_detect.config.settings_file import build_settings, load_settings
from stream_detect.evaluate.simulation import FIRST_MONITORED, SIZES, WEEKS, simulate
from stream_detect.evaluate.trial import ReplayableLedger, bucket_of
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.methods.base import Ints
from stream_detect.model.assessment import Assessments
from stream_detect.model.episode import SEVERITIES
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.episodes.severity import rate_severity

RKI = Path(__file__).parents[1] / "tests" / "data" / "rki_outbreaks.csv"

_SEED, _REPLICATES = 2024, 100
_OPENING = 104_356


def newport() -> bool:
    """Print the Newport pages. Return whether the outbreak paged once and in time, with at most 8 other pages."""
    settings = load_settings(Path(datasets.__file__).with_name("monitor.toml"))
    episodes = [record.episode(settings.calendar) for record in _replayed(datasets.salmonella_newport(), settings)]
    episodes = [episode for episode in episodes if "2009" <= episode.opened < "2014"]
    pages = [episode.paged for episode in episodes if episode.paged]
    outbreak = [page for page in pages if "2011-W40" <= page <= "2012-W04"]
    print(f"Newport, 2009 to 2013: {len(episodes)} episodes; pages in {', '.join(pages)}")
    return len(outbreak) == 1 and "2011-W43" <= outbreak[0] <= "2011-W45" and len(pages) - 1 <= 8


def marked_outbreaks() -> None:
    """Print how many of the RKI's marked outbreaks page.

    An outbreak is a run of marked weeks. It has paged if an episode that paged had an alarm in one of them.
    """
    table, settings = pd.read_csv(RKI, parse_dates=["date"]), build_settings({}, Path())
    table["period"] = [settings.calendar.period_holding(date.date()) for date in table["date"]]
    table["run"] = (table.groupby("condition")["outbreak"].diff() != 0).cumsum()
    marks = table[table["outbreak"] == 1].set_index(["condition", "period"])["run"]
    records = _replayed(table[["date", "condition", "count"]], settings)
    runs = {
        record.id: {marks.get((record.condition, each.period)) for each in record.summary.period_cases} - {None}
        for record in records
    }
    pages = [runs[record.id] for record in records if record.paged]
    first_year = marks.reset_index().groupby("run")["period"].min() < table["period"].min() + 52
    print(
        f"RKI: of {marks.nunique()} outbreaks ({first_year.sum()} begin in the first year), "
        f"{len(set().union(*runs.values()))} are in an episode and {len(set().union(*pages))} page; "
        f"{sum(map(bool, pages))} pages for them, {sum(not found for found in pages)} others"
    )


def simulated() -> None:
    """Print how often each severity is reached, both by chance and by outbreaks of each size."""
    simulation = simulate(_REPLICATES, _SEED)
    calm = simulation.counts - simulation.outbreak
    calm[FIRST_MONITORED - 1 :] = simulation.background[FIRST_MONITORED - 1 :]
    years = len(simulation.size) * (WEEKS - FIRST_MONITORED + 1) / 52.18
    by_chance = np.array([_level(record) for record in _monitored(calm)])
    reached, pages = np.full(len(simulation.size), -1), np.zeros(len(simulation.size), dtype=int)
    for record in _monitored(simulation.counts):
        series = int(record.condition)
        if any(simulation.outbreak[each.period - _OPENING, series] for each in record.summary.period_cases):
            reached[series] = max(reached[series], _level(record))
            pages[series] += record.paged is not None
    print(f"Episodes that reach a severity: by chance in 100 of {years:,.0f} series-years, and by the outbreak's size")
    for level, severity in enumerate(SEVERITIES):
        shares = " ".join(f"{size}: {(reached[simulation.size == size] >= level).mean():.0%}" for size in SIZES)
        print(f"  {severity:8} {100 * (by_chance >= level).sum() / years:5.1f}  {shares}")
    print(f"Outbreaks that page twice: {(pages > 1).sum()}")


def _level(record: EpisodeRecord) -> int:
    return SEVERITIES.index(rate_severity(record.summary).severity)


def _replayed(table: pd.DataFrame, settings: ResolvedSettings) -> list[EpisodeRecord]:
    now = dt.datetime.now(dt.UTC)
    replay = replay_rows([rows_from_frame(table, settings, now.date(), "cases")], settings, None, now)
    return _episodes(replay.closes(), settings)


def _episodes(closes: Iterable[tuple[int, list[Assessments]]], settings: ResolvedSettings) -> list[EpisodeRecord]:
    episodes = ReplayedEpisodes(settings)
    for period, blocks in closes:
        episodes.add(blocks, period)
    return episodes.records


def _monitored(counts: Ints) -> list[EpisodeRecord]:
    """Return the episodes of simulated counts, in which each column is a condition of its own."""
    settings, each = build_settings({}, Path()), np.arange(counts.shape[1])
    series_sources = [SeriesSource(SeriesKey(str(column), UNKNOWN), UNKNOWN) for column in each]
    buckets = (bucket_of(period, each, period, row) for period, row in enumerate(counts, _OPENING))
    monitored = range(_OPENING + FIRST_MONITORED - 1, _OPENING + WEEKS)
    ledger = ReplayableLedger(settings, series_sources, lambda: buckets, _OPENING, monitored)
    return _episodes(ledger.closes(), settings)


def main() -> None:
    met = newport()
    marked_outbreaks()
    simulated()
    sys.exit(not met)


if __name__ == "__main__":
    main()
