"""Keep the open episodes, and apply each period's alarms and each person's action to them."""

from collections.abc import Iterable
from itertools import groupby

from msgspec.structs import replace

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import MAX_ACTIONS, RESERVED_ACTIONS, Action, Change, EpisodeEvent, Mute, Signal
from stream_detect.model.errors import InputError
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.grouping import group_signals
from stream_detect.monitor.episodes.linking import EpisodeLinks
from stream_detect.monitor.episodes.mutes import MuteFilter
from stream_detect.monitor.episodes.new_levels import level_note, match_level_changes, summarize_level_change
from stream_detect.monitor.episodes.paging import decide_page, is_news
from stream_detect.monitor.episodes.period_summary import summarize_groups
from stream_detect.monitor.episodes.record import EpisodeRecord, episode_id
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import AlarmSummary, combine_summaries

_DEFAULT_QUIET_PERIODS = {"week": 3, "day": 7}


class EpisodeTracker:
    """Runs the stages that turn signals into episodes, and returns the events to publish.

    Args:
        records: The open episodes.
        resolved: The episodes that have resolved lately. Late cases for their periods do not page again.
        has_events: Whether to make the events. A replay publishes none, and is faster without them.

    Attributes:
        open: The episodes that have not resolved, by id.
        changed: The episodes that have changed since the tracker was made, by id. The caller stores these.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        records: Iterable[EpisodeRecord] = (),
        mutes: Iterable[Mute] = (),
        resolved: Iterable[EpisodeRecord] = (),
        *,
        has_events: bool = True,
    ) -> None:
        self._has_events = has_events
        self.open = {record.id: record for record in sorted(records, key=lambda record: record.id)}
        self.changed: dict[str, EpisodeRecord] = {}
        self._settings, self._calendar = settings, settings.calendar
        self._page_at = settings.episodes.page_at
        self._quiet_periods = settings.episodes.quiet_periods or _DEFAULT_QUIET_PERIODS[settings.calendar.period]
        self._links = EpisodeLinks(settings, self._quiet_periods)
        self._mutes = MuteFilter(mutes, settings)
        self._told: set[tuple[str, str, int]] = set()  # A resolved episode paged for each condition, region and period.
        for record in resolved:
            self._remember(record)

    def add_closed_period(self, period_signals: PeriodSignals) -> list[EpisodeEvent]:
        """Take in the signals of a closed period. This also confirms or withdraws the period's early alarms."""
        if not (self.open or period_signals.signals or period_signals.level_changes):
            return []
        period = period_signals.period
        events, lasting = self._add_level_changes(period_signals)
        alarmed, merged = self._assign_signals(period_signals)
        for record, summary in alarmed:
            was_early = record.early is not None
            record.confirmed = combine_summaries(record.confirmed, summary)
            record.early, record.quiet = None, 0
            events += self._announce_growth(record, period, otherwise="confirmed" if was_early else None)
        alarmed_ids = {record.id for record, _ in alarmed}
        for record in [record for record in self.open.values() if record.id not in alarmed_ids]:
            events += self._count_quiet_period(record, period_signals, record.id in lasting)
        return events + [event for record in merged for event in self._announce(record, "merged", period)]

    def add_early_alarms(self, period_signals: PeriodSignals) -> list[EpisodeEvent]:
        """Take in all early alarms of the open period as they now stand. Only the close can withdraw one."""
        period, events = period_signals.period, []
        alarmed, merged = self._assign_signals(period_signals)
        for record, summary in alarmed:
            if summary != record.early or record.id in self.changed:
                record.early = summary
                events += self._announce_growth(record, period, otherwise=None)
        return events + [event for record in merged for event in self._announce(record, "merged", period)]

    def episodes_by_series(self, period: int) -> dict[SeriesKey, str]:
        """Return the id of the open episode of each series that has an alarm in the period."""
        return {
            SeriesKey(record.condition, member.region, member.strata): record.id
            for record in self.open.values()
            for summary in filter(None, (record.confirmed, record.early))
            for member in summary.members
            if member.periods[-1] == period
        }

    def _assign_signals(
        self, period_signals: PeriodSignals
    ) -> tuple[list[tuple[EpisodeRecord, AlarmSummary]], list[EpisodeRecord]]:
        """Drop the muted signals, group the others, and give each group one episode.

        Returns:
            Each episode that has new signals with their summary, and the episodes that were merged into others.
        """
        period, alarmed, merged = period_signals.period, [], []
        period_signals = self._mutes.unmuted(period_signals)
        by_condition: dict[str, list[EpisodeRecord]] = {}
        for record in self.open.values():
            by_condition.setdefault(record.condition, []).append(record)
        for condition, series in groupby(sorted(period_signals.signals), key=lambda key: key.condition):
            # A level that has been learnt takes in no alarm, so that an outbreak on top of it pages as usual.
            candidates = [record for record in by_condition.get(condition, []) if not record.summary.is_learnt]
            ongoing = {record.summary.place[0] for record in candidates if record.paged}
            groups = group_signals(list(series), period_signals, self._settings.regions, ongoing)
            for records, own in self._links.assign(groups, candidates, period_signals):
                first = min(key for group in own for key in group.series)
                survivor, *others = sorted(records, key=_merge_priority) or [self._open_episode(first, period)]
                merged += [self._merge(other, survivor, period) for other in others]
                summary = summarize_groups(own, period_signals, survivor.confirmed, self._settings)
                if all(self._was_told(key, period_signals.signals[key]) for group in own for key in group.series):
                    summary = replace(summary, ceiling="low" if summary.ceiling == "low" else "medium")
                alarmed.append((survivor, summary))
        return alarmed, merged

    def _add_level_changes(self, period_signals: PeriodSignals) -> tuple[list[EpisodeEvent], set[str]]:
        """Tell people of each lasting change of level: in the episode that it has caused, or else in one of its own.

        Returns:
            The events, and the ids of the episodes whose counts are still raised or have only now become a new level.
        """
        period, events, lasting = period_signals.period, [], set()
        changes = [each for key, each in period_signals.level_changes.items() if not self._mutes.covers(key, period)]
        for record, change, method in match_level_changes(changes, list(self.open.values())):
            if record is None:
                record = self._open_episode(change.series, period)
                record.confirmed = summarize_level_change(change, method, period, self._settings)
            assert record.confirmed
            before, note = record.confirmed.level, level_note(change, self._calendar)
            record.confirmed, record.quiet = replace(record.confirmed, level=note), 0
            self.changed[record.id] = record
            lasting.add(record.id)
            if before is None or note.learnt:
                events += self._announce_growth(record, period, otherwise="escalated")
        return events, lasting

    def _open_episode(self, first: SeriesKey, period: int) -> EpisodeRecord:
        new_id = episode_id(first, period)
        while new_id in self.open:  # An early alarm of this series opened that episode, and was then muted.
            new_id = episode_id(first._replace(region=new_id), period)
        self.open[new_id] = EpisodeRecord(id=new_id, condition=first.condition)
        return self.open[new_id]

    def _merge(self, record: EpisodeRecord, survivor: EpisodeRecord, period: int) -> EpisodeRecord:
        """Add the episode's alarms to the survivor, end the episode, and return it."""
        if record.confirmed:
            survivor.confirmed = combine_summaries(survivor.confirmed, record.confirmed)
        # The verdict on one part says nothing about another part that has paged and still awaits its verdict.
        if record.paged and not record.verdict:
            survivor.verdict, survivor.acknowledged = None, survivor.acknowledged and record.acknowledged
        record.merged_into = survivor.id
        self.changed[survivor.id] = survivor
        self._resolve(record, period)
        return record

    def _announce_growth(self, record: EpisodeRecord, period: int, otherwise: Change | None) -> list[EpisodeEvent]:
        """Rate an episode that has new signals, decide whether it pages, and announce that it opened or escalated.

        If it does not page and has not changed markedly, announce the change `otherwise`, if one is given.
        """
        self.changed[record.id] = record
        size = record.size()
        page = decide_page(record, size, self._page_at).pages
        if not page and not is_news(size, record.announced):
            return self._announce(record, otherwise, period) if otherwise else []
        change: Change = "escalated" if record.announced else "opened"
        record.announced = size
        if record.verdict == "false_alarm":  # The episode has outgrown what the person saw.
            record.verdict = None
        if page:
            record.paged, record.acknowledged = record.paged or period, False
        return self._announce(record, change, period, page=page)

    def _announce(
        self, record: EpisodeRecord, change: Change, period: int, *, page: bool = False
    ) -> list[EpisodeEvent]:
        if self._has_events:
            return [announce(record, change, period, self._calendar, page=page)]
        record.revision += 1
        return []

    def _count_quiet_period(
        self, record: EpisodeRecord, period_signals: PeriodSignals, lasting: bool
    ) -> list[EpisodeEvent]:
        """Withdraw the early alarms of an episode that got no signal, and resolve it after enough quiet periods."""
        period, was_early = period_signals.period, record.early is not None
        self.changed[record.id] = record
        if record.confirmed is None:
            self._resolve(record, period)
            return self._announce(record, "withdrawn", period)
        record.early = None
        # A period that could not be assessed is not a quiet one. Nor is one in which only the baselines have risen.
        if not lasting and (record.verdict or any(map(period_signals.is_assessed, record.series()))):
            record.quiet += 1
        events = self._announce(record, "withdrawn", period) if was_early else []
        if record.quiet >= self._quiet_periods:
            self._resolve(record, period)
            events += self._announce(record, "resolved", period)
        return events

    def _resolve(self, record: EpisodeRecord, period: int) -> None:
        record.resolved = period
        self.changed[record.id] = self.open.pop(record.id)
        self._remember(record)

    def _remember(self, record: EpisodeRecord) -> None:
        if record.paged and record.confirmed and record.kind == "outbreak" and not record.merged_into:
            self._told.update(
                (record.condition, member.region, period - back)
                for member in record.confirmed.members
                for period, span, _ in member.alarms
                for back in range(span)
            )

    def _was_told(self, key: SeriesKey, signal: Signal) -> bool:
        """Return whether the signal only adds late cases to a period for which people have already been paged."""
        return signal.late and (key.condition, key.region, self._calendar.period_holding(signal.date)) in self._told


def apply_action(record: EpisodeRecord, action: Action, period: int, calendar: Calendar) -> EpisodeEvent:
    """Record a person's acknowledgement, verdict or note on the episode, and return the event to publish.

    An episode with a verdict goes on taking in its alarms, so that they do not open another episode.

    Raises:
        InputError: The episode has been merged into another, has too many actions, or has no verdict to take back. Or
            a note is empty.
    """
    if record.merged_into:
        raise InputError(f"episode {record.id} has been merged into episode {record.merged_into}")
    if len(record.actions) >= MAX_ACTIONS:
        raise InputError(f"episode {record.id} has {MAX_ACTIONS} actions, which is the limit")
    if action.kind == "reopened" and record.verdict is None:
        raise InputError(f"episode {record.id} has no verdict to take back")
    if action.kind == "note" and not action.note:
        raise InputError("the note is empty")
    if action.kind == "note" and len(record.actions) >= MAX_ACTIONS - RESERVED_ACTIONS:
        raise InputError(f"episode {record.id} has {len(record.actions)} actions, and the rest are kept for verdicts")
    record.actions = [*record.actions, action]
    if action.kind == "note":
        return announce(record, "noted", period, calendar)
    record.acknowledged = True
    if action.kind == "acknowledged":
        return announce(record, "acknowledged", period, calendar)
    if action.kind == "reopened":
        record.verdict = None
        return announce(record, "reopened", period, calendar)
    record.verdict, record.announced = action.kind, record.size()
    return announce(record, "closed", period, calendar)


def announce(
    record: EpisodeRecord, change: Change, period: int, calendar: Calendar, *, page: bool = False
) -> EpisodeEvent:
    """Raise the episode's revision, and return the event that publishes the change."""
    record.revision += 1
    label, date = calendar.label(period), calendar.first_date(period)
    return EpisodeEvent(f"{record.id}-{record.revision}", change, page, label, date, record.episode(calendar))


def _merge_priority(record: EpisodeRecord) -> tuple[bool, int, str]:
    """Return a sort key that puts first the episode to survive a merge: one that has paged, or else the oldest."""
    return not record.paged, record.summary.first if record.announced else 0, record.id
