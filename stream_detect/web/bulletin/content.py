"""Collect the answers that the API would give, for a bulletin. If they do not all fit, keep the most important ones."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import msgspec
from msgspec import structs

from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.web import schemas
from stream_detect.web.bulletin.plain_html import plain_html
from stream_detect.web.bulletin.summary import summarize
from stream_detect.web.bulletin.suppression import Suppression
from stream_detect.web.html import bulletin_html
from stream_detect.web.views.episode_details import episode_details
from stream_detect.web.views.episodes import episode_view, urgency
from stream_detect.web.views.maps import condition_map, unassessed_regions
from stream_detect.web.views.monitor import MonitorViews, NotFoundError

MAX_SERIES = 300
MAX_SERIES_BYTES = 6_000_000
MAX_EPISODES = 500
MAX_DETAILED_EPISODES = 60  # Besides those that the summary draws, this many get their map, curve and breakdowns.
_MAX_CONDITIONS = 20  # This many conditions get a grid and maps of their own.
_MAX_MAPS = 104  # A condition has maps of at most so many periods, and fewer if that would pass the next limit.
_MAX_REGIONS_IN_MAPS = 100_000
_MAX_DETAILED_ALARMS = 20  # This many of a series' latest alarms get their breakdowns and return levels.
_SIGNIFICANT_DIGITS = 6


class BulletinContent:
    """This gathers a bulletin's data. Call `add_views` once for all conditions or once for each, and then `html`.

    Attributes:
        conditions: All conditions, with those of the most important episodes first.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        situation: schemas.Situation,
        records: Sequence[EpisodeRecord],
        codes: schemas.Codes,
        outlines: schemas.MapOutlines,
        suppress_below: int | None,
    ) -> None:
        # A bulletin is passed on, so it holds neither the names nor the notes of the people who responded.
        records = [structs.replace(record, actions=[]) for record in records]
        self._situation = structs.replace(
            situation, episodes=[structs.replace(episode, actions=[]) for episode in situation.episodes]
        )
        self._settings, self._outlines, self._suppress_below = settings, outlines, suppress_below
        regions = {code: name for code, name in codes.regions.items() if code != TOTAL}
        self._codes = structs.replace(codes, regions=regions, has_map=bool(outlines.regions))
        self._totals = {"episodes": len(records), "series": 0}
        self._records = sorted(records, key=self._importance)[:MAX_EPISODES]
        self._episodes = [record.episode(settings.calendar) for record in self._records]
        self._summary = summarize(self._episodes, situation.period or "", situation.episode_count)
        self.conditions = list(dict.fromkeys([*(record.condition for record in self._records), *codes.conditions]))
        self._regions = [shape.region for shape in outlines.regions]
        self._feeds: list[FeedEvent] = list(situation.dropped_sources)
        self._details: list[schemas.EpisodeDetails] = []
        self._parts: dict[str, list[Any]] = {"series": [], "periods": [], "grids": [], "maps": []}
        self._axis: dict[str, Any] = {}
        self._unassessed: list[schemas.UnassessedList] = []
        self._unassessed_regions: set[str] = set()

    def add_views(self, views: MonitorViews, condition: str | None = None) -> None:
        """Take what the views hold on one condition, which gets an equal share of the room, or on all conditions."""
        conditions = self.conditions if condition is None else [condition]
        self._feeds += (event for event in views.feed_events if event.period == self._situation.period)
        for rank, record in enumerate(self._records):
            is_wanted = record.id in self._summary.drawn or (rank < MAX_DETAILED_EPISODES and not self._suppress_below)
            if is_wanted and record.condition in conditions:
                with suppress(NotFoundError):  # Its counts are no longer kept. The bulletin says that it lacks them.
                    self._details.append(episode_details(views, record, self._regions))
        if self._suppress_below:
            return
        axis = views.time_axis(views.periods)
        self._axis.update(zip(axis["periods"], axis["dates"], strict=True))
        self._totals["series"] += len(views.rows)
        records = [record for record in self._records if record.condition in conditions]
        keys = (key for key in self._series_by_importance(views, records) if key in views.rows)
        self._add_series(views, keys, records, len(conditions) / len(self.conditions))
        self._unassessed.append(views.unassessed(condition))
        self._unassessed_regions |= unassessed_regions(views, conditions, self._regions)
        first = [each for each in self.conditions[:_MAX_CONDITIONS] if each in conditions]
        grids = [views.grid(condition)] if first else []
        if condition is None and len(grids[0].rows) < grids[0].series_count and len(conditions) > 1:
            grids += map(views.grid, first)
        self._parts["grids"] += map(_pack_without_axis, grids)
        if self._regions:
            room = _MAX_REGIONS_IN_MAPS // (len(self._regions) * len(self.conditions[:_MAX_CONDITIONS]))
            periods = views.known_periods[-min(max(room, 2), _MAX_MAPS) :]
            maps = (
                condition_map(views, name, self._regions, each) for name in first for each in {*periods, views.last}
            )
            self._parts["maps"] += map(_pack, maps)

    def html(self, title: str) -> str:
        """Return the whole file."""
        summary = structs.replace(self._summary, feeds=list({each.source: each for each in self._feeds}.values()))
        if self._suppress_below:
            suppression = Suppression(self._suppress_below)
            content = suppression.content(self._situation, summary, self._codes, self._episodes, self._details)
        else:
            content = self._whole_content() | {"summary": summary}
        content["title"] = textwrap.shorten(title.encode(errors="replace").decode(), 120, placeholder=" …")
        content["outlines"] = self._outlines
        shown = {name: each for name, each in content.items() if name not in self._parts}
        return bulletin_html(msgspec.json.encode(content), plain_html(msgspec.to_builtins(shown)))

    def _whole_content(self) -> dict[str, Any]:
        periods = sorted(self._axis)
        unassessed = structs.replace(
            self._unassessed[0],
            condition=None,
            series=[series for each in self._unassessed for series in each.series],
            series_count=sum(each.series_count for each in self._unassessed),
        )
        return self._parts | {
            "axis": {"periods": periods, "dates": [self._axis[period] for period in periods]},
            "totals": self._totals,
            "codes": self._codes,
            "situation": self._situation,
            "episodes": [episode_view(record, self._settings) for record in self._records],
            "details": list(map(_pack, self._details)),
            "unassessed": unassessed,
            "unassessed_regions": schemas.UnassessedRegions(sorted(self._unassessed_regions), []),
        }

    def _importance(self, record: EpisodeRecord) -> tuple[object, ...]:
        """Return a sort key that puts open episodes first, then those that have just ended, then any that paged."""
        episode = record.episode(self._settings.calendar)
        is_past = episode.resolved is not None and episode.resolved < (self._situation.period or "")
        return is_past, episode.resolved is not None, not record.paged, urgency(episode)

    def _series_by_importance(self, views: MonitorViews, records: Sequence[EpisodeRecord]) -> Iterator[SeriesKey]:
        """Yield all series, some more than once. Episodes and top scores each have a quota, so that totals fit too."""
        important = [record for record in records if record.resolved is None or record.paged]
        open_ids = {record.id for record in important}
        explaining = (series for each in self._details if each.id in open_ids for series in each.series)
        yield from map(_peak_series, important[: MAX_SERIES // 2])
        yield from map(_series_key, self._situation.ranking[: MAX_SERIES // 6])
        yield from (key for key in sorted(views.rows) if {key.region, *key.strata} == {TOTAL})
        yield from map(_peak_series, important)
        yield from map(_series_key, explaining)
        yield from views.by_recent_alarms()

    def _add_series(
        self, views: MonitorViews, keys: Iterable[SeriesKey], records: Sequence[EpisodeRecord], share: float
    ) -> None:
        """Add the series that fit in a share of the room, with their last period, peaks and latest alarms."""
        peaks, size = defaultdict(list), 0
        for record in records:
            if (peak := self._settings.calendar.period_holding(record.summary.peak.date)) in views.periods:
                peaks[_peak_series(record)].append(peak)
        for rank, key in enumerate(list(dict.fromkeys(keys))[: max(int(share * MAX_SERIES), 1)]):
            view = views.series(key)
            statuses = zip(views.periods, *(detector.status for detector in view.tracks), strict=True)
            alarms = [period for period, *status in statuses if "alarm" in status]
            detailed = sorted({views.last, *peaks[key], *alarms[-_MAX_DETAILED_ALARMS:]})
            parts = [_pack_without_axis(view), *(_pack(views.period(key, period)) for period in detailed)]
            encoded = [msgspec.Raw(msgspec.json.encode(part)) for part in parts]
            if (size := size + sum(map(len, encoded))) > share * MAX_SERIES_BYTES and rank:
                break
            self._parts["series"].append(encoded[0])
            self._parts["periods"] += encoded[1:]


def _series_key(series: Any) -> SeriesKey:
    return SeriesKey(series.condition, series.region, tuple(series.strata.values()))


def _pack_without_axis(view: schemas.SeriesView | schemas.AlarmGrid) -> Any:
    """Keep only the first and the last period, since the bulletin holds all periods and their dates once."""
    return _pack(structs.replace(view, periods=view.periods[:1] + view.periods[-1:], dates=[]))


def _peak_series(record: EpisodeRecord) -> SeriesKey:
    peak = record.summary.peak
    return SeriesKey(record.condition, peak.region, tuple(peak.strata.values()))


def _pack(content: Any) -> Any:
    """Make a record smaller: round its figures, and write a repetitive list as `{"*runs": [[value, times], ...]}`."""
    if isinstance(content, float):
        is_whole = content.is_integer() and abs(content) < 1e15
        return int(content) if is_whole else float(f"{content:.{_SIGNIFICANT_DIGITS}g}")
    if isinstance(content, msgspec.Struct):
        return {name: _pack(value) for name, value in structs.asdict(content).items()}
    if isinstance(content, list):
        runs = [(_pack(value), len(list(group))) for value, group in groupby(content)]
        if len(content) > 20 and len(runs) < 0.6 * len(content):
            return {"*runs": runs}
        return [value for value, times in runs for _ in range(times)]
    return content
