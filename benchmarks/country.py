"""Score what reaches the person on call on a real country's counts: `python -m benchmarks.country FOLDER REGIONS.csv`.

FOLDER has a file CONDITION.csv.gz for each condition, with the columns `date`, `region` and `count`. REGIONS.csv has
the districts with their `parent`, `population`, `latitude` and `longitude`. Every condition runs on the defaults.

The counts as they are give the pages a year. Then outbreaks are added, one every 8 weeks, in 1, 7 or 25 nearby
districts. Each lasts three weeks, and has 7 Poisson standard deviations of cases, and at least 10. It is found if an
episode of at most 100 regions pages within four weeks, and names one of its districts or their parents. One that would
be found without its cases is not scored. The benchmark exits with 1 if a target is missed.
"""

import argparse
import datetime as dt
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.trial import ReplayableLedger, bucket_of
from stream_detect.methods.base import Ints
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes

CONDITIONS = ("salmonella", "hepatitis_a", "hepatitis_b", "tuberculosis", "chickenpox")
WIDTHS, CURVE, WEEKS_APART = (1, 7, 25), (0.3, 0.45, 0.25), 8
# For each stretch of years: the most pages a year in all and for one condition, and the least share of outbreaks that
# page, in all and for each of the wider ones.
TARGETS = {(2016, 2019): (50, 13, 0.55, 0.45), (2022, 2024): (55, np.inf, 0.55, 0.0)}
MOST_INFLUENZA_PAGES_IN_A_YEAR, MOST_IN_A_WEEK, LONGEST_EPISODE = 15, 3, 40


class Outbreak(NamedTuple):
    period: int
    districts: Ints


class Country:
    """The districts and their counts. A table of counts has a row for each week and a column for each district."""

    def __init__(self, folder: Path, regions: Path) -> None:
        self._folder = folder
        self.settings = build_settings({"series": {"regions": str(regions)}}, Path())
        self._districts = pd.read_csv(regions, dtype={"region": str, "parent": str}).dropna(subset="parent")
        north, east = self._districts[["latitude", "longitude"]].to_numpy().T
        east = east * np.cos(np.radians(north.mean().round()))
        self._nearest = np.argsort(np.hypot(north[:, None] - north, east[:, None] - east), axis=1)

    def week(self, year: int, number: int) -> int:
        return self.settings.calendar.period_holding(dt.date.fromisocalendar(year, number, 1))

    def counts(self, condition: str, last_year: int) -> tuple[int, Ints]:
        """Return the first period of a condition's file, and its counts up to the end of that year."""
        rows = pd.read_csv(self._folder / f"{condition}.csv.gz", dtype={"region": str}, parse_dates=["date"])
        weeks = pd.date_range(rows["date"].min(), dt.date.fromisocalendar(last_year, 52, 1), freq="7D")
        table = rows.pivot(index="date", columns="region", values="count")
        table = table.reindex(index=weeks, columns=self._districts["region"]).fillna(0)
        return self.settings.calendar.period_holding(weeks[0].date()), table.to_numpy(dtype=np.int64)

    def ledger(self, condition: str, opening: int, counts: Ints, start: int) -> ReplayableLedger:
        sources = [SeriesSource(SeriesKey(condition, code), UNKNOWN) for code in self._districts["region"]]

        def buckets() -> Iterator:
            for period, row in enumerate(counts, opening):
                yield bucket_of(period, np.flatnonzero(row), period, row[row > 0])

        return ReplayableLedger(self.settings, sources, buckets, opening, range(start, opening + len(counts)))

    def episodes(self, condition: str, opening: int, counts: Ints, start: int) -> list[EpisodeRecord]:
        """Return the episodes of a replay that monitors from the period `start`."""
        replayed = ReplayedEpisodes(self.settings)
        for period, blocks in self.ledger(condition, opening, counts, start).closes():
            replayed.add(blocks, period)
        return replayed.records

    def with_outbreaks(
        self, opening: int, counts: Ints, first: int, random: np.random.Generator
    ) -> tuple[Ints, list[Outbreak]]:
        """Return the counts with outbreaks added from the period `first` on, and those outbreaks."""
        added, outbreaks, people = counts.copy(), [], self._districts["population"].to_numpy()
        starts = range(first - opening + random.integers(WEEKS_APART), len(counts) - 4, WEEKS_APART)
        for turn, row in enumerate(starts, random.integers(len(WIDTHS))):
            area = self._nearest[random.integers(len(people)), : WIDTHS[turn % len(WIDTHS)]]
            cases = max(10, round(7 * np.sqrt(counts[row - 3 : row + 6, area].sum() / 3)))
            chances = np.outer(CURVE, people[area] / people[area].sum())
            added[row : row + len(CURVE), area] += random.multinomial(cases, chances.ravel()).reshape(chances.shape)
            outbreaks.append(Outbreak(opening + row, area))
        return added, outbreaks

    def is_found(self, outbreak: Outbreak, pages: list[EpisodeRecord]) -> bool:
        places = set(self._districts[["region", "parent"]].to_numpy()[outbreak.districts].ravel())
        timely = (each.summary.regions() for each in pages if 0 <= (each.paged or 0) - outbreak.period < 4)
        return any(len(regions) <= 100 and not places.isdisjoint(regions) for regions in timely)


def trial(country: Country, conditions: list[str], years: tuple[int, int], seeds: list[int]) -> pd.DataFrame:
    """Return a row for each condition and one for all: the pages a year, and the share found by width and in all."""
    start, scored, pages_a_year, found = country.week(years[0] - 1, 27), country.week(years[0], 1), {}, []
    for condition in conditions:
        opening, counts = country.counts(condition, years[1])
        plain = [each for each in country.episodes(condition, opening, counts, start) if (each.paged or 0) >= scored]
        pages_a_year[condition] = len(plain) / (years[1] + 1 - years[0])
        for seed in seeds:
            random = np.random.default_rng([seed, *condition.encode()])
            added, outbreaks = country.with_outbreaks(opening, counts, scored + 1, random)
            episodes = country.episodes(condition, opening, added, start)
            unseen = (each for each in outbreaks if not country.is_found(each, plain))
            found += [(condition, len(each.districts), country.is_found(each, episodes)) for each in unseen]
    rows = pd.DataFrame(found, columns=["condition", "districts", "found"])
    table = rows.pivot_table("found", "condition", "districts", margins=True, margins_name="all").astype(float)
    table.insert(0, "pages a year", pd.Series(pages_a_year | {"all": sum(pages_a_year.values())}))
    return table


def ten_years(country: Country) -> bool:
    """Print how influenza floods and how long episodes last from 2015 to 2024, and return whether that is in bounds."""
    calendar, met = country.settings.calendar, True
    for condition in ("influenza", "hepatitis_b"):
        episodes = country.episodes(condition, *country.counts(condition, 2024), country.week(2015, 1))
        weeks = Counter(calendar.label(each.paged) for each in episodes if each.paged)
        in_a_year, in_a_week = max(Counter(week[:4] for week in weeks.elements()).values()), max(weeks.values())
        longest = max((each.resolved or each.summary.last) + 1 - each.summary.first for each in episodes)
        print(
            f"{condition}, 2015 to 2024: at most {in_a_year} pages in a year and {in_a_week} in a week; "
            f"the longest episode lasts {longest} weeks; {dict(Counter(each.kind for each in episodes))}"
        )
        floods = in_a_year > MOST_INFLUENZA_PAGES_IN_A_YEAR or in_a_week > MOST_IN_A_WEEK
        met &= longest <= LONGEST_EPISODE and not (floods and condition == "influenza")
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("regions", type=Path)
    parser.add_argument("--conditions", nargs="+", default=list(CONDITIONS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    given = parser.parse_args()
    country, met = Country(given.folder, given.regions), True
    for years, (in_all, for_one, found, found_wide) in TARGETS.items():
        table = trial(country, given.conditions, years, given.seeds)
        print(f"{years[0]} to {years[1]}\n{table.round(2).to_string()}\n")
        pages, total = table["pages a year"], table.loc["all"]
        met &= pages["all"] <= in_all and pages.drop("all").max() <= for_one
        met &= total["all"] >= found and min(total[width] for width in WIDTHS[1:]) >= found_wide
    met &= ten_years(country)
    print("Every target is met." if met else "A target is missed.")
    sys.exit(not met)


if __name__ == "__main__":
    main()
