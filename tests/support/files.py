"""Write input files for a test, and see what the reader makes of them without assessing anything."""

import datetime as dt
import json
from collections import Counter
from pathlib import Path

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import ReportReader
from stream_detect.ingest.report_chunks import build_ledger
from stream_detect.ingest.send_order import order_for_sending

NOW = dt.datetime(2026, 7, 1, tzinfo=dt.UTC)


def written(folder, content, name="measles.csv"):
    """Write a file into the folder, and return its path."""
    (path := folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def _read(paths, config, publishing=False):
    settings = build_settings(config, Path(paths[0]).parent)
    return ReportReader(settings, NOW.date(), publishing=publishing).read_files(paths), settings, NOW


def counted(*paths, by=("period", "region"), **config):
    """Return the files' final counts that are not zero, keyed by the fields in `by`. A missing count is None.

    Other keywords are tables of the settings file.
    """
    tables, settings, now = _read(paths, config)
    ledger, counts, missing = build_ledger(tables, settings, now), Counter(), Counter()
    for bucket in ledger.buckets.values():
        for series_source, period, count, lacking in bucket.entries.tolist():
            series = ledger.series_sources[series_source].series
            facts = {"period": settings.calendar.label(period), "condition": series.condition, "region": series.region}
            facts |= dict(zip(settings.strata, series.strata, strict=True))
            key = tuple(facts[name] for name in by) if len(by) > 1 else facts[by[0]]
            counts[key] += count
            missing[key] += lacking
    return {key: None if missing[key] else count for key, count in counts.items() if count or missing[key]}


def published(*paths, **config):
    """Return the reports that `send` would publish for the files, as dictionaries and in order."""
    return [
        json.loads(value)
        for chunk in order_for_sending(*_read(paths, config, publishing=True)).messages()
        for _, value in chunk
    ]
