"""A series as a CSV file, with the columns of `detect --assessments`."""

import re
from collections.abc import Iterator

from stream_detect.model.assessment import columns
from stream_detect.model.spreadsheet import csv_line
from stream_detect.web.documents import SeriesView


def series_csv(view: SeriesView) -> str:
    """The mark at its start tells a spreadsheet that it is UTF-8."""
    return "\ufeff" + csv_line(columns(list(view.strata))) + "".join(map(csv_line, _rows(view)))


def file_name(view: SeriesView) -> str:
    """Of letters, digits and dashes only, so that it is safe in a header and on any disk."""
    words = re.findall(r"[A-Za-z0-9]+", " ".join([view.condition, view.region, *view.strata.values()]))
    return f"{'-'.join(words)[:100] or 'series'}.csv"


def _rows(view: SeriesView) -> Iterator[list[object]]:
    names = view.condition, view.region, *view.strata.values()
    for at in range(len(view.periods)):
        for track in view.tracks:
            if status := track.status[at]:
                count, expected = track.count[at], track.expected[at]
                excess = None if count is None or expected is None else count - expected
                yield [
                    *(track.method, *names, view.dates[at], view.periods[at], None if count is None else int(count)),
                    *(expected, track.upper[at], excess, track.score[at], track.statistic[at]),
                    *(track.p_value[at], track.q_value[at], status, track.reason[at]),
                ]
