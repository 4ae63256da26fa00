"""Sort one condition's signals into groups, each of which is about one place.

An outbreak in one district also raises the totals above it, and a rise in the whole country also raises its districts.
So each group has the signals of the smallest area that explains it. The signals of the totals above that area, and of
the regions inside it, go along with the group, but are no evidence for it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt

from stream_detect.methods.pooled.options import STANDS_OUT
from stream_detect.model.episode import Signal
from stream_detect.model.geography import Region, totals_above
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.severity import EVIDENCE_STEPS
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import prominence


@dataclass
class AlarmGroup:
    """The signals of one place.

    Attributes:
        excess: The regions of the place, each with its excess cases.
        series: The series whose signals are evidence.
        stands_out: The place has risen far more than the rest of the map, or it meets a rule.
        began: If it stands out, the first period of the cases that make it do so.
        inside: The series that lie inside the place, and have merely risen with it.
        above: The totals that are in alarm because of the place.
    """

    excess: dict[str, float]
    series: list[SeriesKey]
    stands_out: bool = False
    meets_rule: bool = False
    began: int = 0
    is_season: bool = False
    inside: list[SeriesKey] = field(default_factory=list)
    above: list[SeriesKey] = field(default_factory=list)

    @cached_property
    def regions(self) -> frozenset[str]:
        return frozenset(self.excess)


def group_signals(
    series: Sequence[SeriesKey], period_signals: PeriodSignals, regions: Mapping[str, Region], ongoing: Collection[str]
) -> list[AlarmGroup]:
    """Return the groups of these sorted series of one condition. Those that stand out come first, strongest first.

    `ongoing` are the places of the open episodes that have paged. A total among them stays a group of its own.
    """
    grouping = _Grouping(series, period_signals, regions, ongoing)
    grouping.begin_with_places()
    grouping.attach_totals_to_their_places()
    grouping.attach_weak_regions_to_their_totals()
    return grouping.join_centres_of_a_wide_rise()


class _Grouping:
    """The steps of `group_signals`, in their order. They change `_group_of`, which has the group of each region."""

    def __init__(
        self,
        series: Sequence[SeriesKey],
        period_signals: PeriodSignals,
        regions: Mapping[str, Region],
        ongoing: Collection[str],
    ) -> None:
        self._series, self._period_signals, self._ongoing = series, period_signals, ongoing
        self._by_region: dict[str, list[SeriesKey]] = {}
        for key in series:
            self._by_region.setdefault(key.region, []).append(key)
        by_region, signals = self._by_region.items(), period_signals.signals
        self._largest = {code: max(map(signals.__getitem__, keys), key=prominence) for code, keys in by_region}
        self._excess = {code: max(_excess_in_a_period(key, period_signals) for key in keys) for code, keys in by_region}
        self._totals = {code: totals_above(code, regions) for code in self._by_region}
        self._group_of: dict[str, AlarmGroup] = {}

    def begin_with_places(self) -> None:
        """Give each place that stands out the signals of its regions. Every other region is a group of its own."""
        group_of, by_region, signals = self._group_of, self._by_region, self._period_signals.signals
        for excess, began in _places_that_stand_out(self._series, self._period_signals):
            if free := [code for code in excess if code in by_region and code not in group_of]:
                own = [key for code in free for key in by_region[code]]
                group = AlarmGroup(excess, own, True, any(signals[key].rule for key in own), began)
                group_of |= dict.fromkeys(free, group)
        for code in sorted(by_region.keys() - group_of.keys(), key=lambda code: (-self._largest[code].score, code)):
            group_of[code] = AlarmGroup({code: max(self._largest[code].excess, 0.0)}, by_region[code])
            group_of[code].is_season = any(signals[key].intensity for key in by_region[code])

    def attach_totals_to_their_places(self) -> None:
        """From the smallest up, let a total go along with the places within it, if they make half of its excess."""
        group_of, excess = self._group_of, self._excess
        parts: dict[str, list[str]] = {}
        for code, totals in self._totals.items():
            for total in totals:
                parts.setdefault(total, []).append(code)
        for total in sorted(parts.keys() & self._by_region, key=lambda code: (-len(self._totals[code]), code)):
            if group_of[total].stands_out or total in self._ongoing or group_of[total].is_season:
                continue
            within = [code for code in parts[total] if code in group_of]
            strong = sum(excess[code] for code in within if group_of[code].stands_out)
            main = max(within, key=lambda code: (excess[code], code))
            if 2 * max(strong, excess[main]) >= excess[total]:
                group_of[main].above += group_of.pop(total).series

    def attach_weak_regions_to_their_totals(self) -> None:
        """Let a region that does not stand out go along with the widest total above it that is still a group."""
        group_of = self._group_of
        for code in sorted(group_of, key=lambda code: (len(self._totals[code]), code)):
            group, totals = group_of[code], [total for total in self._totals[code] if total in group_of]
            if totals and not group.stands_out:
                is_rated = any(key in self._period_signals.rises for key in group.series)
                if not is_rated and _far_above(self._largest[code], self._largest[totals[-1]]):
                    group.stands_out, group.began = True, self._period_signals.period
                else:
                    group_of[totals[-1]].inside += group_of.pop(code).series + group.above

    def join_centres_of_a_wide_rise(self) -> list[AlarmGroup]:
        """Return the groups. A new place with a large part of a new rise of the whole map is only its centre.

        That rise must be strong enough to page by itself, or it would hide the place.
        """
        groups = list({id(group): group for group in self._group_of.values()}.values())
        whole, period_signals = self._group_of.get(TOTAL), self._period_signals
        is_new = whole and not (whole.is_season or whole.meets_rule or TOTAL in self._ongoing)
        if whole and is_new and any(_is_strong(key, period_signals) for key in whole.series):
            for group in [each for each in groups if each is not whole and not each.meets_rule]:
                own_excess = sum(group.excess.values()) / (period_signals.period + 1 - group.began)
                if 4 * own_excess >= self._excess[TOTAL] and not any(code in self._ongoing for code in group.excess):
                    whole.inside += [*group.series, *group.inside, *group.above]
                    groups.remove(group)
        return groups


def _is_strong(key: SeriesKey, period_signals: PeriodSignals) -> bool:
    """Return whether this one signal earns all the points for evidence, which make an episode `high`."""
    signal = period_signals.signals[key]
    return signal.score >= EVIDENCE_STEPS[-1] and not signal.backlog and key not in period_signals.returning


def _places_that_stand_out(
    series: Sequence[SeriesKey], period_signals: PeriodSignals
) -> Iterator[tuple[dict[str, float], int]]:
    """Yield the regions' excess and the first period of each rule that is met, each strong rise and each cluster."""
    period, signals = period_signals.period, period_signals.signals
    yield from (({key.region: float(signals[key].count)}, period) for key in series if signals[key].rule)
    rises = [rise for key in series if (rise := period_signals.rises.get(key)) and rise.reaches(STANDS_OUT)]
    yield from ((rise.excess, rise.began) for rise in sorted(rises, key=lambda rise: -rise.statistic))
    excess = {key.region: max(signals[key].excess, 0.0) for key in series}
    for cluster in period_signals.clusters_of(series[0].condition):
        span = max((signals[key].span for key in series if key.region in cluster.regions), default=1)
        yield {code: excess.get(code, 0.0) for code in cluster.regions}, period + 1 - span


def _excess_in_a_period(key: SeriesKey, period_signals: PeriodSignals) -> float:
    """Return the excess for each period that holds much of it, so that signals with different spans can be compared."""
    signal, rise = period_signals.signals[key], period_signals.rises[key] if key in period_signals.pooled else None
    return signal.excess / (rise.last + 1 - rise.began if rise else signal.span)


def _far_above(part: Signal, total: Signal) -> bool:
    """Return whether a region has risen far more than its total. This serves while its usual share is not known."""
    in_step = (part.expected or 0.0) * max(total.count / max(total.expected or 0.0, 1e-9), 1)
    return 2 * (sqrt(part.count) - sqrt(in_step)) >= STANDS_OUT
