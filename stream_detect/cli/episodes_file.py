"""Write the CSV file of `detect --episodes`."""

from collections.abc import Iterable
from typing import TextIO

from stream_detect.model.calendar import Calendar
from stream_detect.model.spreadsheet import csv_line, list_cell
from stream_detect.monitor.episodes.record import EpisodeRecord

COLUMNS = (
    *("id", "condition", "opened", "last_alarm", "resolved", "regions", "severity", "paged"),
    *("methods", "cases", "expected", "evidence", "grounds", "merged_into", "kind", "verdict"),
)


def write_episodes(file: TextIO, records: Iterable[EpisodeRecord], calendar: Calendar) -> None:
    """Write one row for each episode. Unlike an event on Kafka, a row lists all of the episode's regions."""
    file.write(csv_line(COLUMNS))
    for record in records:
        episode, regions = record.episode(calendar), record.summary.regions()
        lists = {
            "regions": list_cell(regions),
            "methods": "; ".join(episode.methods),
            "grounds": "; ".join(episode.grounds),
        }
        file.write(csv_line(lists.get(name, getattr(episode, name)) for name in COLUMNS))
