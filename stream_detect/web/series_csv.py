"""A series as a CSV file, with the columns of `detect --assessments`."""

import re
from collections.abc import Iterator

from stream_detect.model.assessment import columns
from stream_detect.model.spreadsheet import csv_line
from stream_detect.web.schemas import Figures, SeriesView
from stream_detect.web.views.assessment_history import KEPT_FIGURES


def series_csv(view: SeriesView) -> str:
    """The mark at its start tells a spreadsheet that it is UTF-8."""
    return "\ufeff" + csv_line(columns(list(view.strata))) + "".join(map(csv_line, _rows(view)))


def file_name(view: SeriesView) -> str:
    """Of letters, digits and dashes only, so that it is safe in a header and on any disk."""
    words = re.findall(r"[A-Za-z0-9]+", " ".join([view.condition, view.region, *view.strata.values()]))
    return f"{'-'.join(words)[:100] or 'series'}.csv"


def _rows(view: SeriesView) -> Iterator[list[object]]:
    """An alarm that late reports raised has a row of its own, at the close that raised it."""
    names = view.condition, view.region, *view.strata.values()
    dates = dict(zip(view.periods, view.dates, strict=True))
    for at, period in enumerate(view.periods):
        for track in view.tracks:
            if status := track.status[at]:
                figures = _cells([getattr(track, name)[at] for name in KEPT_FIGURES])
                yield [track.method, *names, dates[period], period, *figures, status, track.reason[at]]
            for late in track.late_alarms:
                if late.raised == period:
                    figures = _cells([getattr(late, name) for name in KEPT_FIGURES])
                    yield [track.method, *names, dates[late.period], late.period, *figures, "alarm", late.reason]


def _cells(figures: Figures) -> Figures:
    """The kept figures, with the excess in its place."""
    count, expected, upper, *rest = figures
    excess = None if count is None or expected is None else count - expected
    return [None if count is None else int(count), expected, upper, excess, *rest]
