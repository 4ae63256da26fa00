"""Turn assessments into the DataFrame that `stream_detect.detect` returns."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Ints
from stream_detect.model.assessment import FIGURES, STATUSES, Assessments, assessment_record, columns, with_earlier
from stream_detect.model.series import SeriesKey, sorted_indices
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.slow_imports import pd


def assessment_frame(blocks: Iterable[Assessments], settings: ResolvedSettings) -> "pd.DataFrame":
    """Return one row for each assessment, ordered by close, then by detector, and then by series."""
    blocks, calendar = with_earlier(blocks), settings.calendar
    if not blocks:
        return pd.DataFrame(columns=columns(settings.strata))
    # A detector keeps the same list of series until it gains one, so each list is sorted only once.
    distinct = {id(block.series): block.series for block in blocks}
    sorted_series = {key: _sort_series(series) for key, series in distinct.items()}
    orders, codes = zip(*(sorted_series[id(block.series)] for block in blocks), strict=True)
    sizes = list(map(len, orders))
    order = np.concatenate(orders) + np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)

    def by_block(values: list[Any], dtype: str = "object") -> NDArray[Any]:
        return np.repeat(np.array(values, dtype=dtype), sizes)

    table = assessment_record(
        settings.strata,
        np.concatenate(codes).T,
        method=by_block([block.method for block in blocks]),
        date=by_block([calendar.first_date(block.period) for block in blocks], "datetime64[s]"),
        period=by_block([calendar.label(block.period) for block in blocks]),
        **{name: np.concatenate([block.figures[name] for block in blocks])[order] for name in FIGURES},
        status=np.array(STATUSES, dtype=object)[np.concatenate([block.status for block in blocks])[order]],
        reason=pd.array(np.concatenate([block.reason for block in blocks])[order], dtype="str"),
    )
    return pd.DataFrame(table)


def _sort_series(series: Sequence[SeriesKey]) -> tuple[Ints, NDArray[np.object_]]:
    """Return the indices of the series in sorted order, and their codes in that order."""
    order = sorted_indices(series)
    return np.array(order, dtype=np.int64), np.array([series[index].codes for index in order], dtype=object)
