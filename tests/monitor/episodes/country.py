"""A made-up country of 36 districts in three states, and a replay that returns its episodes on the defaults."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd

from stream_detect.api import replay_rows
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.monitor.episodes.signals import gather_signals
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from tests.support import grid_map

CODES = grid_map.CODES
STATES = {"a": "north", "b": "north", "c": "middle", "d": "middle", "e": "south", "f": "south"}
MONDAYS = pd.date_range("2012-01-02", periods=520, freq="7D")
NOW = dt.datetime(2025, 1, 1, tzinfo=dt.UTC)


def regions_file(folder, *columns):
    """Write the regions file, with positions and neighbours unless other columns are named, and return its path."""
    table = grid_map.regions(*(columns or ("latitude", "longitude", "neighbours")))
    table["parent"] = table["region"].str[0].map(STATES)
    pd.concat([table, pd.DataFrame({"region": ["north", "middle", "south"]})]).to_csv(folder / "map.csv", index=False)
    return str(folder / "map.csv")


def counts(weeks, mean=6.0, seed=1):
    """Return Poisson counts with a row for each week and a column for each district. `mean` may vary by week."""
    means = np.broadcast_to(np.reshape(mean, (-1, 1)), (weeks, len(CODES)))
    return pd.DataFrame(np.random.default_rng(seed).poisson(means), columns=CODES)


def reports(table):
    """Return a table of counts by week and district as rows."""
    dated = table.set_axis(MONDAYS[: len(table)]).rename_axis(index="date", columns="region")
    return dated.stack().rename("count").reset_index()


def label(week):
    return "{}-W{:02}".format(*MONDAYS[week].isocalendar())


class Replayed:
    """The `events` of a replay that monitors from a week on, its `episodes` as they ended, and those that `paged`."""

    def __init__(self, rows, start, regions=None, **tables):
        raw = tables | ({"series": {"regions": regions}} if regions else {})
        settings = build_settings(raw, Path()).monitoring_from(MONDAYS[start].date())
        rows = rows if "date" in rows else reports(rows)
        tracker, self.events = EpisodeTracker(settings), []
        for period, blocks in replay_rows(
            [rows_from_frame(rows, settings, NOW.date(), "x")], settings, None, NOW
        ).closes():
            self.events += tracker.add_closed_period(gather_signals(blocks, period, settings))
        records = (each for each in tracker.changed.values() if each.paged or not each.merged_into)
        self.episodes = [each.episode(settings.calendar) for each in records]
        self.paged = sorted((each for each in self.episodes if each.paged), key=lambda each: each.paged)

    def of(self, episode):
        return [event for event in self.events if event.episode.id == episode.id]
