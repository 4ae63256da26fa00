"""Write the bulletin: the review app and the results of a replay, together in one HTML file that needs no server.

The bulletin holds the answers that the API would give. If they do not all fit, it keeps the most important ones.
"""

import textwrap
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import groupby
from typing import Any

import msgspec
import numpy as np
from msgspec import structs

from stream_detect.model.assessment import FIGURES, NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.episode import Episode
from stream_detect.model.errors import InputWarning
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.coverage import coverage_warnings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.replay import Replay
from stream_detect.web.html import bulletin_html
from stream_detect.web.schemas import MethodOutcome, Situation
from stream_detect.web.views.episodes import EPISODES_SHOWN, by_urgency, codes, episode_view, sentences, urgency
from stream_detect.web.views.monitor import MonitorViews

MAX_SERIES = 300
MAX_SERIES_BYTES = 6_000_000
MAX_EPISODES = 500
_MAX_CONDITION_GRIDS = 20
_MAX_DETAILED_ALARMS = 20  # This many of a series' latest alarms get their breakdowns and return levels.
_SIGNIFICANT_DIGITS = 6


class Bulletin:
    """This collects the results of a replay. Call `add` after each close, and `html` once at the end.

    If it is given `episodes`, `add` passes each period on to them.
    """

    def __init__(self, replay: Replay, episodes: ReplayedEpisodes | None = None) -> None:
        self._replay = replay
        self._episodes = episodes or ReplayedEpisodes(replay.settings)
        self._settings = replay.settings
        self._views = MonitorViews(replay.settings, replay.engine, replay.series_sources)
        self._last_assessments: Sequence[Assessments] = ()

    def add(self, blocks: Sequence[Assessments], period: int) -> None:
        """Add all detectors' assessments of the period that has just closed."""
        self._episodes.add(blocks, period)
        self._views.assessment_history.add(blocks)
        self._views.last, self._last_assessments = period, blocks

    def html(self, title: str) -> str:
        """Return the whole file."""
        views, calendar = self._views, self._settings.calendar
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # The replay has already warned.
            for bucket in self._replay.buckets():
                views.entry_index.add(bucket)
        all_records = self._episodes.records
        records = sorted(all_records, key=self._importance)[:MAX_EPISODES]
        known = codes(views.rows, self._settings)
        known.regions.pop(TOTAL, None)
        situation = self._situation(all_records, known.conditions)
        series, periods = self._encode_series(self._series_by_importance(records, situation), records)
        grids = [views.grid(None)]
        if len(grids[0].rows) < grids[0].series_count and len(known.conditions) > 1:
            conditions = dict.fromkeys([*(record.condition for record in records), *known.conditions])
            grids += map(views.grid, list(conditions)[:_MAX_CONDITION_GRIDS])
        title = textwrap.shorten(title.encode(errors="replace").decode(), 120, placeholder=" …")
        content = {
            "title": title,
            "axis": views.time_axis(views.periods),
            "figures": FIGURES,
            "totals": {"episodes": len(all_records), "series": len(views.rows)},
            "codes": known,
            "situation": situation,
            "episodes": [episode_view(record, self._settings) for record in records],
            "series": series,
            "periods": periods,
            "unassessed": views.unassessed(None),
            "grids": [_pack(structs.replace(grid, periods=[], dates=[])) for grid in grids],
        }
        episodes = [record.episode(calendar) for record in records]
        return bulletin_html(msgspec.json.encode(content), _fallback_html(title, situation, episodes))

    def _importance(self, record: EpisodeRecord) -> tuple[object, ...]:
        """Return a sort key that puts unresolved episodes first, and then those that paged."""
        return record.resolved is not None, not record.paged, urgency(record.episode(self._settings.calendar))

    def _situation(self, records: Sequence[EpisodeRecord], conditions: Sequence[str]) -> Situation:
        calendar, last = self._settings.calendar, self._views.last
        episodes = by_urgency((record for record in records if record.resolved is None), calendar)
        listed = [each.label for each in self._settings.detector if not each.runs_where_needed]
        ran = [block.method for block in self._last_assessments]
        return Situation(
            period=calendar.label(last),
            date=calendar.first_date(last),
            episodes=episodes[:EPISODES_SHOWN],
            episode_count=len(episodes),
            closed_count=sum(episode.status == "closed" for episode in episodes),
            early_alarms=[],
            ranking=self._episodes.ranking.top,
            methods=[self._outcome(name) for name in dict.fromkeys([*listed, *ran])],
            dropped_sources=self._replay.engine.volumes.dropped,
            problems=sentences(coverage_warnings(self._settings, conditions)),
        )

    def _outcome(self, method: str) -> MethodOutcome:
        """Count the statuses at the last close, over all detectors with this name."""
        counts, reasons = np.zeros(len(STATUSES), dtype=np.int64), Counter[str]()
        for block in (block for block in self._last_assessments if block.method == method):
            counts += np.bincount(block.status, minlength=len(STATUSES))
            reasons.update(block.reason[block.status == NOT_ASSESSED].tolist())
        ok, alarm, not_assessed = counts.tolist()
        return MethodOutcome(method, ok, alarm, not_assessed, reasons.most_common(1)[0][0] if reasons else None)

    def _series_by_importance(self, records: Sequence[EpisodeRecord], situation: Situation) -> Iterator[SeriesKey]:
        """Yield all series, some more than once. Episodes and top scores each have a quota, so that totals fit too."""
        important = [record for record in records if record.resolved is None or record.paged]
        ranked = [SeriesKey(row.condition, row.region, tuple(row.strata.values())) for row in situation.ranking]
        yield from map(_peak_series, important[: MAX_SERIES // 2])
        yield from ranked[: MAX_SERIES // 6]
        yield from (key for key in sorted(self._views.rows) if {key.region, *key.strata} == {TOTAL})
        yield from map(_peak_series, important)
        yield from self._views.by_recent_alarms()

    def _encode_series(
        self, keys: Iterable[SeriesKey], records: Sequence[EpisodeRecord]
    ) -> tuple[list[msgspec.Raw], list[msgspec.Raw]]:
        """Return the JSON of the series that fit, and of their last period, their peaks and their latest alarms."""
        views, peaks = self._views, defaultdict(list)
        for record in records:
            peaks[_peak_series(record)].append(self._settings.calendar.period_holding(record.summary.peak.date))
        series: list[msgspec.Raw] = []
        periods: list[msgspec.Raw] = []
        size = 0
        for key in list(dict.fromkeys(keys))[:MAX_SERIES]:
            view = views.series(key)
            statuses = zip(views.periods, *(detector.status for detector in view.tracks), strict=True)
            alarms = [period for period, *status in statuses if "alarm" in status]
            detailed = sorted({views.last, *peaks[key], *alarms[-_MAX_DETAILED_ALARMS:]})
            parts = [structs.replace(view, periods=[], dates=[]), *(views.period(key, period) for period in detailed)]
            encoded = [msgspec.Raw(msgspec.json.encode(_pack(part))) for part in parts]
            if (size := size + sum(map(len, encoded))) > MAX_SERIES_BYTES and series:
                break
            series.append(encoded[0])
            periods += encoded[1:]
        return series, periods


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


def _fallback_html(title: str, situation: Situation, episodes: Sequence[Episode]) -> str:
    """Sum up the results in plain HTML, for a reader that cannot run the scripts."""

    def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
        lines = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows)
        return f"<table><tr><th>{'</th><th>'.join(head)}</th></tr><tr>{'</tr><tr>'.join(lines)}</tr></table>"

    important = [episode for episode in episodes if episode.paged or not episode.resolved]
    rows = [(e.condition, e.severity, e.status, e.opened, e.last_alarm, "; ".join(e.grounds)) for e in important]
    methods = [(m.method, m.alarm, m.ok, m.not_assessed, m.reason or "") for m in situation.methods]
    drops = [f"The source {drop.source} has been low since {drop.since}." for drop in situation.dropped_sources]
    return (
        f"<h1>{escape(title)}</h1><p>These episodes are open or have paged:</p>"
        + table(["Condition", "Severity", "Status", "Opened", "Last alarm", "Grounds"], rows)
        + "".join(f"<p>{escape(line)}</p>" for line in [*situation.problems, *drops])
        + f"<p>Series in {situation.period}:</p>"
        + table(["Method", "In alarm", "No alarm", "Not assessed", "Reason"], methods)
    )
