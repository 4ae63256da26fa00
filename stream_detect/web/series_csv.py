"""Give one series to the review app's user as a CSV file, with the columns of `detect --assessments`."""

import re
from collections.abc import Iterator
from typing import Any

from stream_detect.model.assessment import assessment_record, columns
from stream_detect.model.spreadsheet import csv_table
from stream_detect.web.schemas import SeriesView
from stream_detect.web.views.assessment_history import KEPT_FIGURES


def series_csv(view: SeriesView) -> str:
    """Return the text of the file. It starts with a byte order mark, which tells a spreadsheet that it is UTF-8."""
    return "\ufeff" + "".join(csv_table(columns(list(view.strata)), _records(view)))


def file_name(view: SeriesView) -> str:
    """Return a name made only of letters, digits and dashes, so that it is safe in a header and on any disk."""
    words = re.findall(r"[A-Za-z0-9]+", " ".join([view.condition, view.region, *view.strata.values()]))
    return f"{'-'.join(words)[:100] or 'series'}.csv"


def _records(view: SeriesView) -> Iterator[dict[str, Any]]:
    """Yield the assessments by close. An alarm that late reports raised follows the close that raised it."""
    codes = view.condition, view.region, *view.strata.values()
    dates = dict(zip(view.periods, view.dates, strict=True))

    def record(method: str, period: str, count: float | None, **fields: Any) -> dict[str, Any]:
        excess = None if count is None or fields["expected"] is None else count - fields["expected"]
        fields |= {"count": None if count is None else int(count), "excess": excess}
        return assessment_record(list(view.strata), codes, method=method, date=dates[period], period=period, **fields)

    names = (*KEPT_FIGURES, "reason")
    for index, period in enumerate(view.periods):
        for detector in view.tracks:
            if status := detector.status[index]:
                yield record(detector.method, period, status=status, **{n: getattr(detector, n)[index] for n in names})
            for late in detector.late_alarms:
                if late.raised == period:
                    yield record(detector.method, late.period, status="alarm", **{n: getattr(late, n) for n in names})
