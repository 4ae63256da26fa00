"""The open episodes, and what each period and each person does to them."""

from collections.abc import Iterable
from itertools import groupby

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import MAX_ACTIONS, Action, Change, EpisodeEvent, Mute, at_least
from stream_detect.model.errors import InputError
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.monitor.episodes.course import Course, combined, course_of
from stream_detect.monitor.episodes.dossier import Dossier, Told, episode_id
from stream_detect.monitor.episodes.echoes import echoes_of, groups_apart
from stream_detect.monitor.episodes.links import Links
from stream_detect.monitor.episodes.mutes import Mutes
from stream_detect.monitor.episodes.severity import rate
from stream_detect.monitor.episodes.signals import Findings

_QUIET_PERIODS = {"week": 3, "day": 7}
# It has grown or spread markedly when it has doubled, by at least this many cases or regions.
_MORE_CASES, _MORE_REGIONS = 10, 2
_DAYS_TO_SHOW_ITSELF = 14  # one outbreak's regions do not all report at once


class Book:
    """Each call returns the events that it caused. `changed` collects what must be stored."""

    def __init__(self, setup: Setup, dossiers: Iterable[Dossier] = (), mutes: Iterable[Mute] = ()) -> None:
        self.open = {dossier.id: dossier for dossier in sorted(dossiers, key=lambda dossier: dossier.id)}
        self.changed: dict[str, Dossier] = {}
        self._calendar = calendar = setup.calendar
        self._links = Links(setup.regions)
        self._page_at = setup.settings.episodes.page_at
        self._quiet_periods = setup.settings.episodes.quiet_periods or _QUIET_PERIODS[calendar.period]
        self._mutes = Mutes(mutes, calendar, self._links)

    def close(self, findings: Findings) -> list[EpisodeEvent]:
        """Take in a closed period, which settles its early alarms."""
        period, events = findings.period, []
        early = {dossier.id for dossier in self.open.values() if dossier.early}
        grown, merged = self._place(findings)
        for dossier, course in grown:
            dossier.confirmed = combined([dossier.confirmed, course]) if dossier.confirmed else course
            dossier.early, dossier.quiet = None, 0
            events += self._judge(dossier, period, otherwise="confirmed" if dossier.id in early else None)
        alarmed = {dossier.id for dossier, _ in grown}
        for dossier in [dossier for dossier in self.open.values() if dossier.id not in alarmed]:
            events += self._pass_quietly(dossier, findings)
        return events + [announce(dossier, "merged", period, self._calendar) for dossier in merged]

    def glance(self, findings: Findings) -> list[EpisodeEvent]:
        """Take in the open period's early alarms as they now stand. Only its close withdraws one."""
        events = []
        grown, merged = self._place(findings)
        for dossier, course in grown:
            if course != dossier.early or dossier.id in self.changed:
                dossier.early = course
                events += self._judge(dossier, findings.period, otherwise=None)
        return events + [announce(dossier, "merged", findings.period, self._calendar) for dossier in merged]

    def episodes_by_series(self, period: int) -> dict[SeriesKey, str]:
        """For each series with an alarm in the period, the id of its open episode."""
        return {
            SeriesKey(dossier.condition, member.region, member.strata): dossier.id
            for dossier in self.open.values()
            for course in filter(None, (dossier.confirmed, dossier.early))
            for member in course.members
            if member.periods[-1] == period
        }

    def _place(self, findings: Findings) -> tuple[list[tuple[Dossier, Course]], list[Dossier]]:
        """Each group of the period's signals with its episode, and the episodes that were merged into others."""
        period, grown, merged = findings.period, [], []
        heard = self._mutes.heard(findings)
        by_condition: dict[str, list[Dossier]] = {}
        for dossier in self.open.values():
            by_condition.setdefault(dossier.condition, []).append(dossier)
        for condition, keys in groupby(heard, key=lambda key: key.condition):
            by_region = {region: list(group) for region, group in groupby(keys, key=lambda key: key.region)}
            known = by_condition.get(condition, [])
            shares: dict[int, list[SeriesKey]] = {}  # by the place in `known`
            excess = {region: max(findings.signals[key].excess for key in its) for region, its in by_region.items()}
            echoes = {
                place: echoes_of(dossier.course, self._links)
                for place, dossier in enumerate(known)
                if self._is_known(dossier, period)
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
                grown.append((known[place], course_of(signals, period, self._links.above)))
        return grown, merged

    def _is_known(self, dossier: Dossier, period: int) -> bool:
        """People have taken it in, so what now begins elsewhere is news."""
        since_page = (period - (dossier.paged or period)) * self._calendar.period_days
        return dossier.verdict is not None or since_page >= _DAYS_TO_SHOW_ITSELF

    def _reach(self, dossier: Dossier) -> list[str]:
        """Where it has lately been. An old alarm on `*` must not draw in all that happens from then on."""
        course = dossier.course
        last = dossier.confirmed.last - self._quiet_periods + dossier.quiet if dossier.confirmed else 0
        return course.regions(after=min(last, course.last - 1))

    def _begin(self, first: SeriesKey, period: int) -> Dossier:
        name = episode_id(first, period)
        while name in self.open:  # an early alarm of the series began that one, and was muted
            name = episode_id(first._replace(region=name), period)
        dossier = Dossier(id=name, condition=first.condition)
        self.open[dossier.id] = dossier
        return dossier

    def _merge(self, lesser: Dossier, senior: Dossier, period: int) -> Dossier:
        if courses := [course for course in (senior.confirmed, lesser.confirmed) if course]:
            senior.confirmed = combined(courses)
        # The verdict on one part says nothing of another that a person has yet to judge.
        if lesser.paged and not lesser.verdict:
            senior.verdict, senior.seen = None, senior.seen and lesser.seen
        lesser.merged_into = senior.id
        self.changed[senior.id] = senior
        self._end(lesser, period)
        return lesser

    def _judge(self, dossier: Dossier, period: int, otherwise: Change | None) -> list[EpisodeEvent]:
        self.changed[dossier.id] = dossier
        now, told = _size(dossier.course), dossier.told
        serious = at_least(now.severity, self._page_at)
        page = serious and not dossier.paged and not dossier.verdict
        if told and not page and not _has_escalated(told, now):
            return [announce(dossier, otherwise, period, self._calendar)] if otherwise else []
        dossier.told = now
        if dossier.verdict == "false_alarm":  # it has outgrown what the person saw
            dossier.verdict, page = None, serious
        if page:
            dossier.paged, dossier.seen = dossier.paged or period, False
        return [announce(dossier, "escalated" if told else "opened", period, self._calendar, page=page)]

    def _pass_quietly(self, dossier: Dossier, findings: Findings) -> list[EpisodeEvent]:
        period, withdrawn = findings.period, dossier.early is not None
        self.changed[dossier.id] = dossier
        if dossier.confirmed is None:
            self._end(dossier, period)
            return [announce(dossier, "withdrawn", period, self._calendar)]
        dossier.early = None
        # A period that could not be assessed is not a quiet one.
        if dossier.verdict or any(key in findings.assessed for key in dossier.series()):
            dossier.quiet += 1
        events = [announce(dossier, "withdrawn", period, self._calendar)] if withdrawn else []
        if dossier.quiet >= self._quiet_periods:
            self._end(dossier, period)
            events.append(announce(dossier, "resolved", period, self._calendar))
        return events

    def _end(self, dossier: Dossier, period: int) -> None:
        dossier.resolved = period
        self.changed[dossier.id] = self.open.pop(dossier.id)


def act(dossier: Dossier, action: Action, period: int, calendar: Calendar) -> EpisodeEvent:
    """What a person does. A closed episode goes on taking in its alarms, so that they do not open another."""
    if dossier.merged_into:
        raise InputError(f"episode {dossier.id} has been merged into episode {dossier.merged_into}")
    if len(dossier.actions) >= MAX_ACTIONS:
        raise InputError(f"episode {dossier.id} has {MAX_ACTIONS} actions, which is the limit")
    dossier.actions = [*dossier.actions, action]
    dossier.seen = True
    if action.kind == "acknowledged":
        return announce(dossier, "acknowledged", period, calendar)
    dossier.verdict, dossier.told = action.kind, _size(dossier.course)
    return announce(dossier, "closed", period, calendar)


def announce(dossier: Dossier, change: Change, period: int, calendar: Calendar, *, page: bool = False) -> EpisodeEvent:
    dossier.revision += 1
    label, date = calendar.label(period), calendar.first_date(period)
    return EpisodeEvent(f"{dossier.id}-{dossier.revision}", change, page, label, date, dossier.episode(calendar))


def _seniority(dossier: Dossier) -> tuple[bool, int, str]:
    """The episode that people already know of is the one that lives on."""
    return not dossier.paged, dossier.course.first if dossier.told else 0, dossier.id


def _size(course: Course) -> Told:
    rating = rate(course)
    return Told(rating.severity, rating.excess, len(set(course.regions()) - {TOTAL}))


def _has_escalated(told: Told, now: Told) -> bool:
    grown = now.excess >= max(2 * told.excess, told.excess + _MORE_CASES)
    spread = now.regions >= max(2 * told.regions, told.regions + _MORE_REGIONS)
    return grown or spread or not at_least(told.severity, now.severity)
