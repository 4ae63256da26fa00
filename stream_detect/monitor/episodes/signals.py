"""Turn a period's alarms into signals: one for each series in alarm, however many detectors raised it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stream_detect.model.assessment import NOT_ASSESSED, Assessments, with_earlier
from stream_detect.model.cluster import Cluster
from stream_detect.model.episode import Signal
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings

# Some methods put no bound on their scores, and a score above this one says nothing more.
_HIGHEST_SCORE = 10.0


@dataclass(frozen=True)
class PeriodSignals:
    """The signals of one period, the assessments that they came from, and the clusters that are alarms."""

    period: int
    signals: dict[SeriesKey, Signal]
    blocks: Sequence[Assessments] = field(default=(), repr=False)
    clusters: Sequence[Cluster] = ()

    def clusters_of(self, condition: str) -> list[Cluster]:
        return [cluster for cluster in self.clusters if cluster.condition == condition]

    @cached_property
    def assessed(self) -> set[SeriesKey]:
        """The series that at least one detector could assess."""
        return {
            block.series[index]
            for block in self.blocks
            for index in np.flatnonzero(block.status != NOT_ASSESSED).tolist()
        }


class _ScoredAlarm(NamedTuple):
    score: float
    block: Assessments
    column: int


def gather_signals(
    blocks: Sequence[Assessments],
    period: int,
    settings: ResolvedSettings,
    *,
    provisional: bool = False,
    silenced: Collection[str] = (),
) -> PeriodSignals:
    """Return one signal for each series in alarm. It has the figures of the alarm with the highest score.

    An alarm that rests on a backlog is used only if the series has no other alarm.

    Args:
        blocks: All detectors' assessments at this close, with their alarms for earlier periods.
        period: The period that is being assessed.
        settings: The monitor's settings.
        provisional: The period is still open, so these are early alarms.
        silenced: The conditions for which this period is loaded history. They give no signals.
    """
    raised: dict[SeriesKey, list[_ScoredAlarm]] = {}
    for block in with_earlier(blocks):
        for index in block.alarm_indices():
            if (key := block.series[index]).condition not in silenced:
                score = float(np.clip(np.nan_to_num(block.figures["score"][index], nan=1), 1, _HIGHEST_SCORE))
                raised.setdefault(key, []).append(_ScoredAlarm(score, block, index))
    signals = {}
    for key in sorted(raised):
        alarms = [alarm for alarm in raised[key] if alarm.column not in alarm.block.backlogs] or raised[key]
        score, block, index = max(alarms, key=lambda alarm: alarm.score)
        last, span, count, expected = (
            block.period,
            block.span,
            block.figure("count", index),
            block.figure("expected", index),
        )
        if member := block.cluster_members.get(index):  # The evidence lies in all of the cluster's periods.
            _, last, span, count, expected = member
        signals[key] = Signal(
            region=key.region,
            strata=dict(zip(settings.strata, key.strata, strict=True)),
            period=settings.calendar.label(last),
            date=settings.calendar.first_date(last),
            span=span,
            count=int(count or 0),
            expected=expected,
            upper=block.figure("upper", index),
            score=score,
            methods=sorted({alarm.block.method for alarm in alarms}),
            provisional=provisional,
            backlog=block.backlogs.get(index),
        )
    clusters = [each for block in blocks for each in block.clusters if each.status == "alarm"]
    return PeriodSignals(period, signals, blocks, clusters)
