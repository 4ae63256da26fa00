"""Write the CSV file of `detect --clusters`."""

from collections.abc import Iterable
from typing import TextIO

from stream_detect.model.cluster import Cluster
from stream_detect.model.spreadsheet import csv_line, list_cell

COLUMNS = (
    *("method", "condition", "period", "rank", "centre", "regions", "start"),
    *("count", "expected", "statistic", "p_value", "recurrence_days", "status"),
)


def write_clusters(file: TextIO, clusters: Iterable[Cluster]) -> None:
    """Write one row for each cluster and period."""
    file.write(csv_line(COLUMNS))
    for cluster in clusters:
        file.write(
            csv_line(list_cell(cluster.regions) if name == "regions" else getattr(cluster, name) for name in COLUMNS)
        )
