"""Which alarms a mute keeps out of episodes: its series', its parts', and those of totals that only they lift."""

from collections.abc import Iterable, Mapping

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Mute, Signal
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.links import Links
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import without_overlap
from stream_detect.monitor.feed_quality.backlogs import ordinary_count


def current_mutes(mutes: Iterable[Mute]) -> Mapping[SeriesKey, Mute]:
    """Of all that were ever set, in order, each series' last."""
    return {SeriesKey(mute.condition, mute.region, tuple(mute.strata.values())): mute for mute in mutes}


class Mutes:
    def __init__(self, mutes: Iterable[Mute], calendar: Calendar, links: Links) -> None:
        self._links = links
        self._until: dict[str, dict[SeriesKey, int]] = {}  # by condition
        for key, mute in current_mutes(mutes).items():
            if mute.until:
                self._until.setdefault(key.condition, {})[key] = calendar.period_holding(mute.until)

    def heard(self, findings: PeriodSignals) -> list[SeriesKey]:
        """The series whose alarms count, in order."""
        muted: dict[str, dict[SeriesKey, Signal]] = {}  # by condition
        for key, signal in findings.signals.items():
            mutes = self._until.get(key.condition, {}).items()
            if any(findings.period <= until and self._holds(whole, key) for whole, until in mutes):
                muted.setdefault(key.condition, {})[key] = signal
        return [
            key
            for key in sorted(findings.signals)
            if self._stands(key, findings.signals[key], muted.get(key.condition, {}))
        ]

    def _stands(self, key: SeriesKey, signal: Signal, muted: Mapping[SeriesKey, Signal]) -> bool:
        """Whether the count is still high without the excess of its muted parts."""
        if key in muted:
            return False
        if not (parts := [muted[part] for part in muted if self._holds(key, part)]):
            return True
        lent = sum(part.excess for part in without_overlap(parts, self._links.above))
        return signal.count - lent > max(signal.upper or 0, ordinary_count(signal.expected or 0))

    def _holds(self, whole: SeriesKey, part: SeriesKey) -> bool:
        strata = all(wide in (TOTAL, narrow) for wide, narrow in zip(whole.strata, part.strata, strict=True))
        return strata and whole.region in (part.region, *self._links.above(part.region))
