"""A replay's views as one HTML file. It holds the documents that the API would give, as far as they fit."""

import datetime as dt
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import Any

import msgspec
import numpy as np
from msgspec import structs

from stream_detect.model.assessment import NOT_ASSESSED, STATUSES, Assessments
from stream_detect.model.episode import Episode
from stream_detect.model.errors import InputWarning
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.replay import Replay
from stream_detect.web.html import report_page
from stream_detect.web.schemas import MethodOutcome, SeriesView, Situation
from stream_detect.web.views.episodes import EPISODES_SHOWN, by_urgency, codes, episode_view, unwatched, urgency
from stream_detect.web.views.monitor import Views

MAX_SERIES = 300
MAX_SERIES_BYTES = 6_000_000
MAX_EPISODES = 500
_MAX_GRIDS = 20  # of single conditions
_ALARMS_DETAILED = 20  # of each series, the latest
_DIGITS = 6


class Bulletin:
    """`add` each close of the replay, and then ask for the `html`."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._chronicle = ReplayedEpisodes(replay.settings)
        self._settings = replay.settings
        self._views = Views(replay.settings, replay.monitor, replay.series_sources)
        self._blocks: Sequence[Assessments] = ()

    def add(self, blocks: Sequence[Assessments], period: int) -> None:
        self._chronicle.add(blocks, period)
        self._views.trace.add(blocks)
        self._views.last, self._blocks = period, blocks

    def html(self, title: str) -> str:
        views, calendar = self._views, self._settings.calendar
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the replay has given them
            for bucket in self._replay.buckets():
                views.journal.add(bucket)
        everything = self._chronicle.records
        records = sorted(everything, key=self._importance)[:MAX_EPISODES]
        situation, known = self._situation(everything), codes(views.rows, self._settings)
        known.regions.pop(TOTAL, None)
        series, periods = self._series(list(self._wanted(records, situation)), records)
        grids = [views.grid(None)]
        if len(grids[0].rows) < grids[0].series_count and known.conditions[1:]:
            named = dict.fromkeys([*(record.condition for record in records), *known.conditions])
            grids += map(views.grid, list(named)[:_MAX_GRIDS])
        shown = range(self._replay.monitor.count_matrix.start, views.last + 1)
        title = textwrap.shorten(title.encode(errors="replace").decode(), 120, placeholder=" …")
        content = {
            "title": title,
            "axis": {"periods": list(map(calendar.label, shown)), "dates": list(map(calendar.first_date, shown))},
            "totals": {"episodes": len(everything), "series": len(views.rows)},
            "codes": known,
            "situation": situation,
            "episodes": [episode_view(record, self._settings) for record in records],
            "series": series,
            "periods": periods,
            "gaps": views.gaps(None),
            "grids": [_packed(structs.replace(grid, periods=[], dates=[])) for grid in grids],
        }
        episodes = [record.episode(calendar) for record in records]
        return report_page(msgspec.json.encode(content), _summary(title, situation, episodes))

    def _importance(self, record: EpisodeRecord) -> tuple[object, ...]:
        return record.resolved is not None, not record.paged, urgency(record.episode(self._settings.calendar))

    def _situation(self, records: Sequence[EpisodeRecord]) -> Situation:
        calendar, last = self._settings.calendar, self._views.last
        episodes = by_urgency((record for record in records if record.resolved is None), calendar)
        return Situation(
            period=calendar.label(last),
            date=calendar.first_date(last),
            episodes=episodes[:EPISODES_SHOWN],
            episode_count=len(episodes),
            early_alarms=[],
            ranking=self._chronicle.ranking.top,
            methods=[self._outcome(name) for name in dict.fromkeys(d.label for d in self._settings.detector)],
            dropped_sources=self._replay.monitor.volumes.dropped,
            problems=unwatched(sorted({key.condition for key in self._views.rows}), self._settings),
        )

    def _outcome(self, method: str) -> MethodOutcome:
        counts, reasons = np.zeros(len(STATUSES), dtype=np.int64), Counter[str]()
        for block in (block for block in self._blocks if block.method == method):
            counts += np.bincount(block.status, minlength=len(STATUSES))
            reasons.update(block.reason[block.status == NOT_ASSESSED].tolist())
        ok, alarm, not_assessed = counts.tolist()
        return MethodOutcome(method, ok, alarm, not_assessed, reasons.most_common(1)[0][0] if reasons else None)

    def _wanted(self, records: Sequence[EpisodeRecord], situation: Situation) -> Iterator[SeriesKey]:
        """All series, the most important first, some more than once."""
        weighty = [record for record in records if record.resolved is None or record.paged]
        ranked = [SeriesKey(row.condition, row.region, tuple(row.strata.values())) for row in situation.ranking]
        yield from map(_peak, weighty[: MAX_SERIES // 2])
        yield from ranked[: MAX_SERIES // 6]
        yield from (key for key in sorted(self._views.rows) if {key.region, *key.strata} == {TOTAL})
        yield from map(_peak, weighty)
        yield from self._views.notable()

    def _series(self, wanted: Sequence[SeriesKey], records: Sequence[EpisodeRecord]) -> tuple[list[Any], list[Any]]:
        """The series that fit, and the periods that a reader is led to: the last, the peaks and the latest alarms."""
        views, holding = self._views, self._settings.calendar.period_holding
        peaks: dict[SeriesKey, set[int]] = {}
        for record in records:
            peaks.setdefault(_peak(record), set()).add(holding(record.summary.peak.date))
        series: list[msgspec.Raw] = []
        periods: list[msgspec.Raw] = []
        size = 0
        for key in list(dict.fromkeys(wanted))[:MAX_SERIES]:
            view = views.series(key)
            chosen = {views.last, *peaks.get(key, ()), *map(holding, _latest_alarms(view))}
            parts = [structs.replace(view, periods=[], dates=[]), *(views.period(key, at) for at in sorted(chosen))]
            encoded = [msgspec.json.encode(_packed(part)) for part in parts]
            if (size := size + sum(map(len, encoded))) > MAX_SERIES_BYTES and series:
                break
            series.append(msgspec.Raw(encoded[0]))
            periods += map(msgspec.Raw, encoded[1:])
        return series, periods


def _peak(record: EpisodeRecord) -> SeriesKey:
    peak = record.summary.peak
    return SeriesKey(record.condition, peak.region, tuple(peak.strata.values()))


def _latest_alarms(view: SeriesView) -> list[dt.date]:
    alarmed = (date for at, date in enumerate(view.dates) if any(track.status[at] == "alarm" for track in view.tracks))
    return list(alarmed)[-_ALARMS_DETAILED:]


def _packed(content: Any) -> Any:
    """With figures rounded, and each long list that repeats itself as `{"*runs": [[value, times], ...]}`."""
    if isinstance(content, float):
        return int(content) if content.is_integer() and abs(content) < 1e15 else float(f"{content:.{_DIGITS}g}")
    if isinstance(content, msgspec.Struct):
        return {name: _packed(value) for name, value in structs.asdict(content).items()}
    if isinstance(content, list):
        runs = [(_packed(value), len(list(group))) for value, group in groupby(content)]
        if len(content) > 20 and len(runs) < 0.6 * len(content):
            return {"*runs": runs}
        return [value for value, times in runs for _ in range(times)]
    return content


def _summary(title: str, situation: Situation, episodes: Sequence[Episode]) -> str:
    def table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
        lines = ("".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows)
        return f"<table><tr><th>{'</th><th>'.join(head)}</th></tr><tr>{'</tr><tr>'.join(lines)}</tr></table>"

    weighty = [episode for episode in episodes if episode.paged or not episode.resolved]
    rows = [(e.condition, e.severity, e.status, e.opened, e.last_alarm, "; ".join(e.grounds)) for e in weighty]
    methods = [(m.method, m.alarm, m.ok, m.not_assessed, m.reason or "") for m in situation.methods]
    drops = [f"The source {drop.source} has been low since {drop.since}." for drop in situation.dropped_sources]
    return (
        f"<h1>{escape(title)}</h1><p>The charts need JavaScript. Episodes that are open or have paged:</p>"
        + table(["Condition", "Severity", "Status", "Opened", "Last alarm", "Grounds"], rows)
        + "".join(f"<p>{escape(line)}</p>" for line in [*situation.problems, *drops])
        + f"<p>Series in {situation.period}:</p>"
        + table(["Method", "In alarm", "No alarm", "Not assessed", "Reason"], methods)
    )
