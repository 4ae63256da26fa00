"""Lay out episodes and clusters as rows. The CSV files of `detect` and the DataFrames of `replay` hold these rows."""

from typing import Any

from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.spreadsheet import list_cell
from stream_detect.monitor.episodes.record import EpisodeRecord

EPISODE_COLUMNS = (
    *("id", "condition", "opened", "last_alarm", "resolved", "regions", "severity", "paged"),
    *("methods", "cases", "expected", "evidence", "grounds", "merged_into", "kind", "verdict", "place"),
)
CLUSTER_COLUMNS = (
    *("method", "condition", "period", "rank", "centre", "regions", "start"),
    *("count", "expected", "statistic", "p_value", "recurrence_days", "status"),
)


def episode_row(record: EpisodeRecord, calendar: Calendar) -> list[Any]:
    """Return the values of `EPISODE_COLUMNS`. Unlike an event on Kafka, a row lists all of the episode's regions."""
    episode = record.episode(calendar)
    lists = {
        "regions": list_cell(record.summary.regions()),
        "place": list_cell(record.summary.place),
        "methods": "; ".join(episode.methods),
        "grounds": "; ".join(episode.grounds),
    }
    return [lists.get(name, getattr(episode, name)) for name in EPISODE_COLUMNS]


def cluster_row(cluster: Cluster) -> list[Any]:
    """Return the values of `CLUSTER_COLUMNS`."""
    return [list_cell(cluster.regions) if name == "regions" else getattr(cluster, name) for name in CLUSTER_COLUMNS]
