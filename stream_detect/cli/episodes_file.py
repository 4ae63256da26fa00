"""The CSV file of `--episodes`."""

from collections.abc import Iterable
from typing import TextIO

from stream_detect.model.calendar import Calendar
from stream_detect.model.spreadsheet import csv_line
from stream_detect.monitor.episodes.dossier import Dossier

COLUMNS = (
    *("id", "condition", "opened", "last_alarm", "resolved", "regions", "severity", "paged"),
    *("methods", "cases", "expected", "evidence", "grounds", "merged_into"),
)


def write_episodes(file: TextIO, dossiers: Iterable[Dossier], calendar: Calendar) -> None:
    file.write(csv_line(COLUMNS))
    for dossier in dossiers:
        episode, regions = dossier.episode(calendar), dossier.course.regions()
        lists = {
            "regions": ("; " if any(" " in region for region in regions) else " ").join(regions),
            "methods": "; ".join(episode.methods),
            "grounds": "; ".join(episode.grounds),
        }
        file.write(csv_line(lists.get(name, getattr(episode, name)) for name in COLUMNS))
