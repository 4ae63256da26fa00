"""Pick out the series of a close that a person or a dashboard should see first."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from stream_detect.model.assessment import ALARM, NOT_ASSESSED, OK, Assessments
from stream_detect.model.findings.ranking import Ranked, Ranking

MAX_RANKED = 200


def rank(blocks: Sequence[Assessments], period: int, strata: Sequence[str]) -> Ranking:
    """Return the highest scores and each condition's total, given all detectors' assessments of the period."""
    top, totals = [], []
    for block in blocks:
        overall = np.array(block.series_list.overall_totals, dtype=np.int64)
        top += _highest(block, strata)
        totals += [_ranked(block, index, strata) for index in overall[block.status[overall] != NOT_ASSESSED].tolist()]
    return merge_rankings([Ranking(period, top, totals)])


def _highest(block: Assessments, strata: Sequence[str]) -> list[Ranked]:
    """Return the block's alarms and then its other assessed series, by their scores, up to the limit."""
    score, chosen = np.nan_to_num(block.figures["score"], nan=-np.inf), list[int]()
    for status in (ALARM, OK):
        indices, room = np.flatnonzero(block.status == status), MAX_RANKED - len(chosen)
        if 0 < room < len(indices):  # This spares sorting them all.
            indices = indices[score[indices] >= np.partition(score[indices], -room)[-room]]
        chosen += indices[np.argsort(-score[indices], kind="stable")[:room]].tolist()
    return [_ranked(block, index, strata) for index in chosen]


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
