"""Keep muted alarms out of episodes. The alarms themselves are still published.

A mute covers its own series and the parts of that series. It also covers a total that is in alarm only because of the
muted series, since the same cases would otherwise page through the total.
"""

import dataclasses
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from stream_detect.model.episode import Mute, Signal
from stream_detect.model.geography import series_holds
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.period_summary import without_overlap
from stream_detect.monitor.episodes.signals import PeriodSignals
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

    def covers(self, key: SeriesKey, period: int) -> bool:
        """Return whether the series, or a total that holds it, is muted in the period."""
        mutes = self._until.get(key.condition, {}).items()
        return any(period <= until and series_holds(whole, key, self._regions) for whole, until in mutes)

    def unmuted(self, period_signals: PeriodSignals) -> PeriodSignals:
        """Return the signals that go on to episodes. A total among them has lost the excess of its muted parts."""
        muted: dict[str, dict[SeriesKey, Signal]] = {}
        for key, signal in period_signals.signals.items():
            if key.condition in self._until and self._is_muted(key, period_signals):
                muted.setdefault(key.condition, {})[key] = signal
        if not muted:
            return period_signals
        rest = {
            key: self._rest(key, each, muted.get(key.condition, {})) for key, each in period_signals.signals.items()
        }
        return dataclasses.replace(period_signals, signals={key: each for key, each in rest.items() if each})

    def _is_muted(self, key: SeriesKey, period_signals: PeriodSignals) -> bool:
        """Return whether a mute covers the series, or regions that make half of the excess of the zone it lies in."""
        period, excess = period_signals.period, rise.excess if (rise := period_signals.rises.get(key)) else {}
        of_muted = sum(cases for code, cases in excess.items() if self.covers(key._replace(region=code), period))
        return self.covers(key, period) or 2 * of_muted >= sum(excess.values()) > 0

    def _rest(self, key: SeriesKey, signal: Signal, muted: Mapping[SeriesKey, Signal]) -> Signal | None:
        """Return the signal without the excess of its muted parts, or None if it is muted or then no longer high."""
        if key in muted:
            return None
        if not (parts := [muted[part] for part in muted if series_holds(key, part, self._regions)]):
            return signal
        excess = sum(part.excess * min(signal.span / part.span, 1) for part in without_overlap(parts, self._regions))
        is_high = signal.count - excess > max(signal.upper or 0, ordinary_count(signal.expected or 0))
        return replace(signal, count=round(signal.count - excess)) if is_high else None
