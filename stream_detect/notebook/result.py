"""The result of `stream_detect.replay`: its tables, its plots and its bulletin."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from stream_detect.ingest.parse.dates import read_date_argument
from stream_detect.model.assessment import NOT_ASSESSED, Assessments
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL
from stream_detect.monitor.dataframe import assessment_frame
from stream_detect.monitor.detectors.results import plural
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.replay import Replay
from stream_detect.monitor.result_tables import CLUSTER_COLUMNS, EPISODE_COLUMNS, cluster_row, episode_row
from stream_detect.web.bulletin import Bulletin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES_SHOWN = 20


class ReplayResult:
    """All that a replay found. `stream_detect.replay` returns it.

    Attributes:
        assessments: One row for each detector, series and period, as `stream_detect.detect` returns them.
        alarms: The assessments whose `status` is `alarm`.
        episodes: One row for each episode, with the columns of `detect --episodes`.
        clusters: One row for each cluster and period, with the columns of `detect --clusters`. It has no rows unless
            a detector has the method `scan`.
    """

    def __init__(self, replay: Replay) -> None:
        self._settings = settings = replay.settings
        episodes = ReplayedEpisodes(settings)
        self._bulletin = Bulletin(replay, episodes)
        blocks: list[Assessments] = []
        for period, closed in replay.closes():
            self._bulletin.add(closed, period)
            blocks += closed
        self._clusters = [cluster for block in blocks for cluster in block.clusters]
        self._closes = {block.period for block in blocks if (block.status != NOT_ASSESSED).any()}
        self.assessments = assessment_frame(blocks, settings)
        self.alarms = self.assessments[self.assessments["status"] == "alarm"].reset_index(drop=True)
        rows = [episode_row(record, settings.calendar) for record in episodes.records]
        self.episodes = pd.DataFrame(rows, columns=list(EPISODE_COLUMNS))
        self.clusters = pd.DataFrame(map(cluster_row, self._clusters), columns=list(CLUSTER_COLUMNS))
        self.clusters["start"] = self.clusters["start"].astype("datetime64[s]")

    def __repr__(self) -> str:
        return (
            f"<ReplayResult: {plural(len(self._closes), 'period')} assessed, {plural(len(self.alarms), 'alarm')}, "
            f"{plural(len(self.episodes), 'episode')}>"
        )

    def plot(
        self,
        condition: str | None = None,
        region: str = TOTAL,
        *,
        strata: Mapping[str, str] | None = None,
        method: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one series' counts against the expected count and the threshold, and mark its alarms.

        Args:
            condition: It may be left out if there is only one.
            region: The code of a region. By default, the total over all regions is drawn.
            strata: The value of some strata, such as `{"sex": "female"}`. The others are totals.
            method: The detector to show. By default, the first one that could assess the series gives the expected
                count and the threshold, and the alarms of all detectors are marked.
            ax: The axes to draw on. By default, a new figure is made.

        Raises:
            InputError: There is no such series or detector.
        """
        from stream_detect.notebook.curve import draw_curve

        rows = _chosen(self._rows(condition, strata, method), "region", region)
        known = self._settings.regions.get(region)
        place = "all regions" if region == TOTAL else (known and known.name) or region
        title = ", ".join([rows["condition"].iloc[0], place, *(strata or {}).values()])
        return draw_curve(ax or _new_axes(9, 4), rows, title, self._settings.calendar)

    def plot_map(
        self,
        condition: str | None = None,
        period: dt.date | str | None = None,
        *,
        strata: Mapping[str, str] | None = None,
        method: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each region's count against its expected count in one period, and outline the alarms and clusters.

        The axes are in degrees of longitude and latitude. A region that has a position but no outline is a point.

        Args:
            condition: It may be left out if there is only one.
            period: A week such as `2011-W45`, or any date in the period. By default, the last period is drawn.
            strata: The value of some strata, such as `{"sex": "female"}`. The others are totals.
            method: The detector to show. By default, the first one that could assess a region gives its expected
                count, and the alarms of all detectors are marked.
            ax: The axes to draw on. By default, a new figure is made.

        Raises:
            InputError: The settings have no map, or there is no such condition, period or detector.
        """
        from stream_detect.notebook.region_map import draw_map

        settings, calendar = self._settings, self._settings.calendar
        if not settings.positions:
            raise InputError(
                "plot_map needs a map: in config, give series.boundaries, or give series.regions the columns "
                "'latitude' and 'longitude'"
            )
        rows = self._rows(condition, strata, method)
        first, last = rows["period"].min(), rows["period"].max()
        day = None if period is None else read_date_argument("period", period, calendar)
        label = last if day is None else calendar.label(calendar.period_holding(day))
        if (rows := rows[rows["period"] == label]).empty:
            raise InputError(f"period: {label} was not monitored; the replay runs from {first} to {last}")
        condition = rows["condition"].iloc[0]
        clusters = [
            each.regions
            for each in self._clusters
            if (each.condition, each.period, each.status) == (condition, label, "alarm")
            and method in (None, each.method)
        ]
        title = ", ".join([condition, label, *(strata or {}).values()])
        return draw_map(ax or _new_axes(7, 7), rows, clusters, title, settings)

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the bulletin, which is the file of `detect --report`. It opens in a browser, and needs no server."""
        Path(path).write_text(self._html, encoding="utf-8")

    @cached_property
    def _html(self) -> str:
        return self._bulletin.html(", ".join(sorted(self.assessments["condition"].unique())))

    def _rows(self, condition: str | None, strata: Mapping[str, str] | None, method: str | None) -> pd.DataFrame:
        """Return the assessments of one condition and one value of each stratum, in all regions."""
        conditions = sorted(self.assessments["condition"].unique())
        if not conditions:
            raise InputError("there is nothing to draw, because no detector had a series to assess")
        if condition is None and len(conditions) > 1:
            raise InputError(f"condition: is needed, as there are several; {_advice('', conditions)}")
        rows = _chosen(self.assessments, "condition", conditions[0] if condition is None else condition)
        for name in strata or {}:
            if name not in self._settings.strata:
                raise InputError(f"strata: {quote(name)} is not in series.strata")
        for name in self._settings.strata:
            rows = _chosen(rows, name, (strata or {}).get(name, TOTAL))
        return rows if method is None else _chosen(rows, "method", method)


def _chosen(rows: pd.DataFrame, column: str, value: str) -> pd.DataFrame:
    if (chosen := rows[rows[column] == value]).empty:
        raise InputError(f"{column}: {quote(value)} has no assessment; {_advice(str(value), rows[column].unique())}")
    return chosen


def _advice(value: str, valid: Iterable[str]) -> str:
    names: Sequence[str] = sorted(valid)
    return nearest(value, names) if len(names) <= _NAMES_SHOWN else f"valid: {', '.join(names[:_NAMES_SHOWN])}, ..."


def _new_axes(width: float, height: float) -> "Axes":
    import matplotlib.pyplot as plt  # A notebook shows only the figures that pyplot has made.

    return plt.subplots(figsize=(width, height), layout="constrained")[1]
