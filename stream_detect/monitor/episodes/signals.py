"""A period's alarms, one for each series however many methods raise it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.episode import Signal
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings

# Past this a score says nothing more, and some methods have no bound on it.
_HIGHEST_SCORE = 10.0


@dataclass(frozen=True)
class PeriodSignals:
    """What the detectors say of one period."""

    period: int
    signals: dict[SeriesKey, Signal]
    blocks: Sequence[Assessments] = field(default=(), repr=False)

    @cached_property
    def assessed(self) -> set[SeriesKey]:
        """The series on which some method could run."""
        return {
            block.series[index]
            for block in self.blocks
            for index in np.flatnonzero(block.status != NOT_ASSESSED).tolist()
        }


def gather_signals(
    blocks: Sequence[Assessments],
    period: int,
    settings: ResolvedSettings,
    *,
    provisional: bool = False,
    silenced: Collection[str] = (),
) -> PeriodSignals:
    """`silenced` names the conditions for which the period is history."""
    raised: dict[SeriesKey, list[tuple[float, Assessments, int]]] = {}
    for block in (each for latest in blocks for each in (latest, *latest.earlier)):
        for index in np.flatnonzero(block.status == ALARM).tolist():
            if (key := block.series[index]).condition not in silenced:
                score = float(np.clip(np.nan_to_num(block.figures["score"][index], nan=1), 1, _HIGHEST_SCORE))
                raised.setdefault(key, []).append((score, block, index))
    signals = {}
    for key in sorted(raised):
        alarms = [alarm for alarm in raised[key] if alarm[2] not in alarm[1].backlogs] or raised[key]
        score, block, index = max(alarms, key=lambda alarm: alarm[0])
        signals[key] = Signal(
            region=key.region,
            strata=dict(zip(settings.strata, key.strata, strict=True)),
            period=settings.calendar.label(block.period),
            date=settings.calendar.first_date(block.period),
            span=block.span,
            count=int(block.figure("count", index) or 0),
            expected=block.figure("expected", index),
            upper=block.figure("upper", index),
            score=score,
            methods=sorted({other.method for _, other, _ in alarms}),
            provisional=provisional,
            backlog=block.backlogs.get(index),
        )
    return PeriodSignals(period, signals, blocks)
