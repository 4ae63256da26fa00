"""Write the CSV files of `detect --episodes` and `detect --clusters`."""

from collections.abc import Iterable
from typing import TextIO

from stream_detect.model.calendar import Calendar
from stream_detect.model.cluster import Cluster
from stream_detect.model.spreadsheet import csv_line
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.result_tables import CLUSTER_COLUMNS, EPISODE_COLUMNS, cluster_row, episode_row


def write_episodes(file: TextIO, records: Iterable[EpisodeRecord], calendar: Calendar) -> None:
    """Write one row for each episode."""
    file.write(csv_line(EPISODE_COLUMNS))
    file.writelines(csv_line(episode_row(record, calendar)) for record in records)


def write_clusters(file: TextIO, clusters: Iterable[Cluster]) -> None:
    """Write one row for each cluster and period."""
    file.write(csv_line(CLUSTER_COLUMNS))
    file.writelines(csv_line(cluster_row(cluster)) for cluster in clusters)
