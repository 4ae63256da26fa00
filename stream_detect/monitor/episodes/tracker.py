"""The open episodes, and what each period and each person does to them."""

from collections.abc import Iterable
from itertools import groupby

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import MAX_ACTIONS, Action, Change, EpisodeEvent, Mute, at_least
from stream_detect.model.errors import InputError
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.links import Links
from stream_detect.monitor.episodes.mutes import Mutes
from stream_detect.monitor.episodes.parent_alarms import echoes_of, groups_apart
from stream_detect.monitor.episodes.record import AnnouncedSize, EpisodeRecord, episode_id
from stream_detect.monitor.episodes.severity import rate_severity
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import AlarmSummary, combined, summarize_signals

_QUIET_PERIODS = {"week": 3, "day": 7}
# It has grown or spread markedly when it has doubled, by at least this many cases or regions.
_MORE_CASES, _MORE_REGIONS = 10, 2
_DAYS_TO_SHOW_ITSELF = 14  # one outbreak's regions do not all report at once


class EpisodeTracker:
    """Each call returns the events that it caused. `changed` collects what must be stored."""

    def __init__(
        self, settings: ResolvedSettings, records: Iterable[EpisodeRecord] = (), mutes: Iterable[Mute] = ()
    ) -> None:
        self.open = {record.id: record for record in sorted(records, key=lambda record: record.id)}
        self.changed: dict[str, EpisodeRecord] = {}
        self._calendar = calendar = settings.calendar
        self._links = Links(settings.regions)
        self._page_at = settings.episodes.page_at
        self._quiet_periods = settings.episodes.quiet_periods or _QUIET_PERIODS[calendar.period]
        self._mutes = Mutes(mutes, calendar, self._links)

    def add_closed_period(self, findings: PeriodSignals) -> list[EpisodeEvent]:
        """Take in a closed period, which settles its early alarms."""
        period, events = findings.period, []
        early = {record.id for record in self.open.values() if record.early}
        grown, merged = self._place(findings)
        for record, summary in grown:
            record.confirmed = combined([record.confirmed, summary]) if record.confirmed else summary
            record.early, record.quiet = None, 0
            events += self._judge(record, period, otherwise="confirmed" if record.id in early else None)
        alarmed = {record.id for record, _ in grown}
        for record in [record for record in self.open.values() if record.id not in alarmed]:
            events += self._pass_quietly(record, findings)
        return events + [announce(record, "merged", period, self._calendar) for record in merged]

    def add_early_alarms(self, findings: PeriodSignals) -> list[EpisodeEvent]:
        """Take in the open period's early alarms as they now stand. Only its close withdraws one."""
        events = []
        grown, merged = self._place(findings)
        for record, summary in grown:
            if summary != record.early or record.id in self.changed:
                record.early = summary
                events += self._judge(record, findings.period, otherwise=None)
        return events + [announce(record, "merged", findings.period, self._calendar) for record in merged]

    def episodes_by_series(self, period: int) -> dict[SeriesKey, str]:
        """For each series with an alarm in the period, the id of its open episode."""
        return {
            SeriesKey(record.condition, member.region, member.strata): record.id
            for record in self.open.values()
            for summary in filter(None, (record.confirmed, record.early))
            for member in summary.members
            if member.periods[-1] == period
        }

    def _place(self, findings: PeriodSignals) -> tuple[list[tuple[EpisodeRecord, AlarmSummary]], list[EpisodeRecord]]:
        """Each group of the period's signals with its episode, and the episodes that were merged into others."""
        period, grown, merged = findings.period, [], []
        heard = self._mutes.heard(findings)
        by_condition: dict[str, list[EpisodeRecord]] = {}
        for record in self.open.values():
            by_condition.setdefault(record.condition, []).append(record)
        for condition, keys in groupby(heard, key=lambda key: key.condition):
            by_region = {region: list(group) for region, group in groupby(keys, key=lambda key: key.region)}
            known = by_condition.get(condition, [])
            shares: dict[int, list[SeriesKey]] = {}  # by the place in `known`
            excess = {region: max(findings.signals[key].excess for key in its) for region, its in by_region.items()}
            echoes = {
                place: echoes_of(record.summary, self._links)
                for place, record in enumerate(known)
                if self._is_known(record, period)
            }
            for places, regions in groups_apart(self._links, list(map(self._reach, known)), echoes, excess):
                series = [key for region in sorted(regions) for key in by_region[region]]
                if not places:
                    places = [len(known)]
                    known.append(self._begin(series[0], period))
                first, *others = sorted(places, key=lambda place: _seniority(known[place]))
                merged += [self._merge(known[other], known[first], period) for other in others]
                shares[first] = series
            for place, series in shares.items():
                signals = [findings.signals[key] for key in series]
                grown.append((known[place], summarize_signals(signals, period, self._links.above)))
        return grown, merged

    def _is_known(self, record: EpisodeRecord, period: int) -> bool:
        """People have taken it in, so what now begins elsewhere is news."""
        since_page = (period - (record.paged or period)) * self._calendar.period_days
        return record.verdict is not None or since_page >= _DAYS_TO_SHOW_ITSELF

    def _reach(self, record: EpisodeRecord) -> list[str]:
        """Where it has lately been. An old alarm on `*` must not draw in all that happens from then on."""
        summary = record.summary
        last = record.confirmed.last - self._quiet_periods + record.quiet if record.confirmed else 0
        return summary.regions(after=min(last, summary.last - 1))

    def _begin(self, first: SeriesKey, period: int) -> EpisodeRecord:
        name = episode_id(first, period)
        while name in self.open:  # an early alarm of the series began that one, and was muted
            name = episode_id(first._replace(region=name), period)
        record = EpisodeRecord(id=name, condition=first.condition)
        self.open[record.id] = record
        return record

    def _merge(self, lesser: EpisodeRecord, senior: EpisodeRecord, period: int) -> EpisodeRecord:
        if summaries := [summary for summary in (senior.confirmed, lesser.confirmed) if summary]:
            senior.confirmed = combined(summaries)
        # The verdict on one part says nothing of another that a person has yet to judge.
        if lesser.paged and not lesser.verdict:
            senior.verdict, senior.seen = None, senior.seen and lesser.seen
        lesser.merged_into = senior.id
        self.changed[senior.id] = senior
        self._end(lesser, period)
        return lesser

    def _judge(self, record: EpisodeRecord, period: int, otherwise: Change | None) -> list[EpisodeEvent]:
        self.changed[record.id] = record
        now, told = _size(record.summary), record.told
        serious = at_least(now.severity, self._page_at)
        page = serious and not record.paged and not record.verdict
        if told and not page and not _has_escalated(told, now):
            return [announce(record, otherwise, period, self._calendar)] if otherwise else []
        record.told = now
        if record.verdict == "false_alarm":  # it has outgrown what the person saw
            record.verdict, page = None, serious
        if page:
            record.paged, record.seen = record.paged or period, False
        return [announce(record, "escalated" if told else "opened", period, self._calendar, page=page)]

    def _pass_quietly(self, record: EpisodeRecord, findings: PeriodSignals) -> list[EpisodeEvent]:
        period, withdrawn = findings.period, record.early is not None
        self.changed[record.id] = record
        if record.confirmed is None:
            self._end(record, period)
            return [announce(record, "withdrawn", period, self._calendar)]
        record.early = None
        # A period that could not be assessed is not a quiet one.
        if record.verdict or any(key in findings.assessed for key in record.series()):
            record.quiet += 1
        events = [announce(record, "withdrawn", period, self._calendar)] if withdrawn else []
        if record.quiet >= self._quiet_periods:
            self._end(record, period)
            events.append(announce(record, "resolved", period, self._calendar))
        return events

    def _end(self, record: EpisodeRecord, period: int) -> None:
        record.resolved = period
        self.changed[record.id] = self.open.pop(record.id)


def apply_action(record: EpisodeRecord, action: Action, period: int, calendar: Calendar) -> EpisodeEvent:
    """What a person does. A closed episode goes on taking in its alarms, so that they do not open another."""
    if record.merged_into:
        raise InputError(f"episode {record.id} has been merged into episode {record.merged_into}")
    if len(record.actions) >= MAX_ACTIONS:
        raise InputError(f"episode {record.id} has {MAX_ACTIONS} actions, which is the limit")
    record.actions = [*record.actions, action]
    record.seen = True
    if action.kind == "acknowledged":
        return announce(record, "acknowledged", period, calendar)
    record.verdict, record.told = action.kind, _size(record.summary)
    return announce(record, "closed", period, calendar)


def announce(
    record: EpisodeRecord, change: Change, period: int, calendar: Calendar, *, page: bool = False
) -> EpisodeEvent:
    record.revision += 1
    label, date = calendar.label(period), calendar.first_date(period)
    return EpisodeEvent(f"{record.id}-{record.revision}", change, page, label, date, record.episode(calendar))


def _seniority(record: EpisodeRecord) -> tuple[bool, int, str]:
    """The episode that people already know of is the one that lives on."""
    return not record.paged, record.summary.first if record.told else 0, record.id


def _size(summary: AlarmSummary) -> AnnouncedSize:
    rating = rate_severity(summary)
    return AnnouncedSize(rating.severity, rating.excess, len(set(summary.regions()) - {TOTAL}))


def _has_escalated(told: AnnouncedSize, now: AnnouncedSize) -> bool:
    grown = now.excess >= max(2 * told.excess, told.excess + _MORE_CASES)
    spread = now.regions >= max(2 * told.regions, told.regions + _MORE_REGIONS)
    return grown or spread or not at_least(told.severity, now.severity)
