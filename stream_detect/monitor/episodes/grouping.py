"""Sort one condition's signals into groups, each of which is about one place.

An outbreak in one district also raises the totals above it, and a rise in the whole country also raises its districts.
So each group has the signals of the smallest area that explains it. The signals of the totals above that area, and of
the regions inside it, go along with the group, but are no evidence for it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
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


def group_signals(
    series: Sequence[SeriesKey], period_signals: PeriodSignals, regions: Mapping[str, Region], ongoing: Collection[str]
) -> list[AlarmGroup]:
    """Return the groups of these sorted series of one condition. Those that stand out come first, strongest first.

    `ongoing` are the places of the open episodes that have paged. A total among them stays a group of its own.
    """
    signals = period_signals.signals
    by_region: dict[str, list[SeriesKey]] = {}
    for key in series:
        by_region.setdefault(key.region, []).append(key)
    largest = {code: max(map(signals.__getitem__, keys), key=prominence) for code, keys in by_region.items()}
    excess_of = {
        code: max(_excess_in_a_period(key, period_signals) for key in keys) for code, keys in by_region.items()
    }

    # 1. Each place that stands out takes the signals of its regions. Every other region begins as a group of its own.
    group_of: dict[str, AlarmGroup] = {}
    for excess, began in _places_that_stand_out(series, period_signals):
        if free := [code for code in excess if code in by_region and code not in group_of]:
            own = [key for code in free for key in by_region[code]]
            group = AlarmGroup(excess, own, True, any(signals[key].rule for key in own), began)
            group_of |= dict.fromkeys(free, group)
    for code in sorted(by_region.keys() - group_of.keys(), key=lambda code: (-largest[code].score, code)):
        group_of[code] = AlarmGroup({code: max(largest[code].excess, 0.0)}, by_region[code])
        group_of[code].is_season = any(signals[key].intensity for key in by_region[code])

    # 2. From the smallest totals up, a total goes along with the places within it, if they make half of its excess.
    parts: dict[str, list[str]] = {}
    for code in by_region:
        for total in totals_above(code, regions):
            parts.setdefault(total, []).append(code)
    for total in sorted(parts.keys() & by_region, key=lambda code: (-len(totals_above(code, regions)), code)):
        if group_of[total].stands_out or total in ongoing or group_of[total].is_season:
            continue
        within = [code for code in parts[total] if code in group_of]
        strong = sum(excess_of[code] for code in within if group_of[code].stands_out)
        main = max(within, key=lambda code: (excess_of[code], code))
        if 2 * max(strong, excess_of[main]) >= excess_of[total]:
            group_of[main].above += group_of.pop(total).series

    # 3. A region that does not stand out goes along with the widest total above it that is still a group.
    for code in sorted(group_of, key=lambda code: (len(totals_above(code, regions)), code)):
        group, totals = group_of[code], [total for total in totals_above(code, regions) if total in group_of]
        if totals and not group.stands_out:
            is_rated = any(key in period_signals.rises for key in group.series)
            if not is_rated and _far_above(largest[code], largest[totals[-1]]):
                group.stands_out, group.began = True, period_signals.period
            else:
                group_of[totals[-1]].inside += group_of.pop(code).series + group.above
    groups = list({id(group): group for group in group_of.values()}.values())

    # 4. A new place that has a large part of a new rise of the whole map is its centre, and no second outbreak.
    # That rise must be strong enough to page by itself, or it would hide the place.
    whole = group_of.get(TOTAL)
    is_new = whole and not (whole.is_season or whole.meets_rule or TOTAL in ongoing)
    if whole and is_new and any(_is_strong(key, period_signals) for key in whole.series):
        for group in [each for each in groups if each is not whole and not each.meets_rule]:
            own_excess = sum(group.excess.values()) / (period_signals.period + 1 - group.began)
            if 4 * own_excess >= excess_of[TOTAL] and not any(code in ongoing for code in group.excess):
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
