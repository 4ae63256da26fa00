"""Move a monitor's verdicts to a file and back, for `export-verdicts` and `import-verdicts`."""

from collections.abc import Iterator
from pathlib import Path

from stream_detect.ingest.verdicts_file import read_verdicts_file, verdict_lines
from stream_detect.model.errors import ServiceError, warn
from stream_detect.model.settings.monitor import SeriesSettings, Settings
from stream_detect.store.database import Database
from stream_detect.store.fingerprints import stored_calendar, stored_strata
from stream_detect.store.overview import read_overview
from stream_detect.store.verdicts import read_verdicts_for_export, store_verdicts


async def export_verdicts(database: Database) -> tuple[int, Iterator[str]]:
    """Return the number of episodes that have verdicts, and the lines of their file."""
    settings, histories = await _stored_settings(database), await read_verdicts_for_export(database)
    return len(histories), verdict_lines(histories, settings)


async def import_verdicts(database: Database, path: Path) -> int:
    """Store a file's verdicts, and return the number of their episodes. The whole file is checked first."""
    histories = read_verdicts_file(path, await _stored_settings(database))
    stored, overdue = await store_verdicts(database, histories)
    if stored < len(histories):
        warn(
            f"the file's rows for {len(histories) - stored:,} of its episodes are left out, because verdicts on them "
            "were given in this monitor. Change those in the review app."
        )
    if overdue:
        warn(
            f"periods that have closed do not change, so the verdicts on {overdue:,} of these episodes take effect "
            "only at the next close. To rebuild a monitor exactly, import the verdicts before you load the history."
        )
    return stored


async def _stored_settings(database: Database) -> Settings:
    """Return settings with the monitor's calendar and strata, which say how the file names periods and series."""
    if not (meta := (await read_overview(database)).meta):
        raise ServiceError("Redis holds no monitor under this prefix; start a worker, which sets one up")
    return Settings(calendar=stored_calendar(meta), series=SeriesSettings(strata=stored_strata(meta)))
