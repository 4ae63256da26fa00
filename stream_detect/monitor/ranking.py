"""Pick out the series of a close that a person or a dashboard should see first."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from stream_detect.model.assessment import ALARM, NOT_ASSESSED, Assessments
from stream_detect.model.findings.ranking import Ranked, Ranking
from stream_detect.model.series import TOTAL

MAX_RANKED = 200


def rank(blocks: Sequence[Assessments], period: int, strata: Sequence[str]) -> Ranking:
    """Return the highest scores and each condition's total, given all detectors' assessments of the period."""
    top, totals, whole = [], [], (TOTAL,) * len(strata)
    for block in blocks:
        assessed = np.flatnonzero(block.status != NOT_ASSESSED)
        score = np.nan_to_num(block.figures["score"][assessed], nan=-np.inf)
        best = assessed[np.lexsort((-score, block.status[assessed] != ALARM))[:MAX_RANKED]]
        top += [_ranked(block, index, strata) for index in best.tolist()]
        keys = ((index, block.series[index]) for index in assessed.tolist())
        totals += [_ranked(block, index, strata) for index, key in keys if key.region == TOTAL and key.strata == whole]
    return merge_rankings([Ranking(period, top, totals)])


def merge_rankings(rankings: Iterable[Ranking]) -> Ranking:
    """Return one ranking made from those of several shards. A shard that is still at an earlier period is left out."""
    rankings = list(rankings)
    period = max((ranking.period for ranking in rankings), default=0)
    latest = [ranking for ranking in rankings if ranking.period == period]
    top = sorted((row for ranking in latest for row in ranking.top), key=_precedence)
    totals = sorted((row for ranking in latest for row in ranking.totals), key=_precedence)
    return Ranking(period, top[:MAX_RANKED], totals[:MAX_RANKED])


def _precedence(row: Ranked) -> tuple[object, ...]:
    score = -math.inf if row.score is None else row.score
    return row.status != "alarm", -score, row.condition, row.region, *row.strata.values(), row.method


def _ranked(block: Assessments, index: int, strata: Sequence[str]) -> Ranked:
    key, count = block.series[index], float(block.figures["count"][index])
    expected, upper, score = (block.figure(name, index) for name in ("expected", "upper", "score"))
    named = block.method, key.condition, key.region, dict(zip(strata, key.strata, strict=True))
    status: Literal["ok", "alarm"] = "alarm" if block.status[index] == ALARM else "ok"
    return Ranked(*named, count, expected, upper, score, status, block.reason[index])
