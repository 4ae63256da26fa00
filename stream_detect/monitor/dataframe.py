"""Assessments as a DataFrame."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from stream_detect.methods.base import Ints
from stream_detect.model.assessment import FIGURES, STATUSES, Assessments, columns
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings


def assessment_frame(blocks: Iterable[Assessments], settings: ResolvedSettings) -> pd.DataFrame:
    """One row an assessment: by close, then by detector, then by series."""
    blocks = [each for block in blocks for each in (block, *block.earlier)]
    if not blocks:
        return pd.DataFrame(columns=columns(settings.strata))
    # A detector's list of series is the same object until a new series comes, so each is sorted once.
    distinct = {id(block.series): block.series for block in blocks}
    arranged = {key: _arrange(series) for key, series in distinct.items()}
    orders = [arranged[id(block.series)][0] for block in blocks]
    names = np.concatenate([arranged[id(block.series)][1] for block in blocks])
    order = np.concatenate(orders) + np.repeat(np.cumsum([0, *map(len, orders[:-1])]), list(map(len, orders)))

    def by_block(values: list[str]) -> np.ndarray[tuple[int, ...], np.dtype[np.object_]]:
        return np.repeat(np.array(values, dtype=object), list(map(len, orders)))

    calendar = settings.calendar
    dates = np.array([calendar.first_date(block.period) for block in blocks], dtype="datetime64[s]")
    frame = pd.DataFrame(
        {
            "method": by_block([block.method for block in blocks]),
            **dict(zip(("condition", "region", *settings.strata), names.T, strict=True)),
            "date": np.repeat(dates, list(map(len, orders))),
            "period": by_block([calendar.label(block.period) for block in blocks]),
            **{name: np.concatenate([block.figures[name] for block in blocks])[order] for name in FIGURES},
            "status": np.array(STATUSES, dtype=object)[np.concatenate([block.status for block in blocks])[order]],
            "reason": pd.array(np.concatenate([block.reason for block in blocks])[order], dtype="str"),
        }
    )
    return frame


def _arrange(series: Sequence[SeriesKey]) -> tuple[Ints, np.ndarray[tuple[int, ...], np.dtype[np.object_]]]:
    order = sorted(range(len(series)), key=series.__getitem__)
    names = [(series[index].condition, series[index].region, *series[index].strata) for index in order]
    return np.array(order, dtype=np.int64), np.array(names, dtype=object)
