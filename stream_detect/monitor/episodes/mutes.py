"""Keep muted alarms out of episodes. The alarms themselves are still published.

A mute covers its own series and the parts of that series. It also covers a total that is in alarm only because of the
muted series, since the same cases would otherwise page through the total.
"""

from collections.abc import Iterable, Mapping

from stream_detect.model.episode import Mute, Signal
from stream_detect.model.geography import series_holds
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import without_overlap
from stream_detect.monitor.feed_quality.backlogs import ordinary_count


def current_mutes(mutes: Iterable[Mute]) -> Mapping[SeriesKey, Mute]:
    """Return the latest mute of each series, given all mutes in the order in which they were set."""
    return {SeriesKey(mute.condition, mute.region, tuple(mute.strata.values())): mute for mute in mutes}


class MuteFilter:
    """Drops the signals that a mute covers."""

    def __init__(self, mutes: Iterable[Mute], settings: ResolvedSettings) -> None:
        self._regions = settings.regions
        self._until: dict[str, dict[SeriesKey, int]] = {}  # This holds each mute's last period, by condition.
        for key, mute in current_mutes(mutes).items():
            if mute.until:
                self._until.setdefault(key.condition, {})[key] = settings.calendar.period_holding(mute.until)

    def unmuted_series(self, period_signals: PeriodSignals) -> list[SeriesKey]:
        """Return the series whose signals go on to episodes, in sorted order."""
        period, signals = period_signals.period, period_signals.signals
        muted: dict[str, dict[SeriesKey, Signal]] = {}
        for key, signal in signals.items():
            mutes = self._until.get(key.condition, {}).items()
            if any(period <= until and series_holds(whole, key, self._regions) for whole, until in mutes):
                muted.setdefault(key.condition, {})[key] = signal
        return [key for key in sorted(signals) if self._is_high_anyway(key, signals[key], muted.get(key.condition, {}))]

    def _is_high_anyway(self, key: SeriesKey, signal: Signal, muted: Mapping[SeriesKey, Signal]) -> bool:
        """Return whether the series is not muted itself, and is still high without the excess of its muted parts."""
        if key in muted:
            return False
        if not (parts := [muted[part] for part in muted if series_holds(key, part, self._regions)]):
            return True
        muted_excess = sum(part.excess for part in without_overlap(parts, self._regions))
        return signal.count - muted_excess > max(signal.upper or 0, ordinary_count(signal.expected or 0))
