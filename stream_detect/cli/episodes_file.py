"""Write the CSV files of `detect --episodes`, `--clusters` and `--cases`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from stream_detect.ingest.cases.episode_rows import EpisodeRows
from stream_detect.ingest.cases.kept_rows import KeptRows
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import warn
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.spreadsheet import csv_line
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.result_tables import CLUSTER_COLUMNS, EPISODE_COLUMNS, cluster_row, episode_row

_DIFFERENCES_SHOWN = 5


def write_episodes(file: TextIO, records: Iterable[EpisodeRecord], calendar: Calendar) -> None:
    """Write one row for each episode."""
    file.write(csv_line(EPISODE_COLUMNS))
    file.writelines(csv_line(episode_row(record, calendar)) for record in records)


def write_clusters(file: TextIO, clusters: Iterable[Cluster]) -> None:
    """Write one row for each cluster and period."""
    file.write(csv_line(CLUSTER_COLUMNS))
    file.writelines(csv_line(cluster_row(cluster)) for cluster in clusters)


def write_cases(file: TextIO, kept: KeptRows, records: Sequence[EpisodeRecord], settings: ResolvedSettings) -> None:
    """Write the user's own rows behind each episode, and warn of the latest episodes to which they do not add up."""
    if Path(file.name).is_file():
        Path(file.name).chmod(0o600)  # The rows may name patients.
    rows = EpisodeRows(kept, records, settings)
    file.write(csv_line(rows.header))
    file.writelines(map(csv_line, rows))
    for difference in rows.differences[-_DIFFERENCES_SHOWN:]:
        warn(f"--cases: {difference}")
    if (more := len(rows.differences) - _DIFFERENCES_SHOWN) > 0:
        warn(f"--cases: the rows also differ from the figure of {more:,} of the earlier episodes")
