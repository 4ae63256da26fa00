"""What the reader makes of files, without assessing it."""

import datetime as dt
import json
from collections import Counter
from pathlib import Path

from stream_detect.feeds.parts import ledger_of
from stream_detect.feeds.publication import publish_order
from stream_detect.feeds.report_rows import ReportReader
from stream_detect.feeds.settings_file import build_setup

NOW = dt.datetime(2026, 7, 1, tzinfo=dt.UTC)


def written(folder, content, name="measles.csv"):
    (path := folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def _read(paths, config, publishing=False):
    setup = build_setup(config, Path(paths[0]).parent)
    return ReportReader(setup, NOW.date(), publishing=publishing).read_files(paths), setup, NOW


def counted(*paths, by=("period", "region"), **config):
    """The final counts that are not zero. A missing one is None."""
    tables, setup, now = _read(paths, config)
    ledger, counts, missing = ledger_of(tables, setup, now), Counter(), Counter()
    for page in ledger.pages.values():
        for account, period, count, lacking in page.entries.tolist():
            series = ledger.accounts[account].series
            facts = {"period": setup.calendar.label(period), "condition": series.condition, "region": series.region}
            facts |= dict(zip(setup.strata, series.strata, strict=True))
            key = tuple(facts[name] for name in by) if len(by) > 1 else facts[by[0]]
            counts[key] += count
            missing[key] += lacking
    return {key: None if missing[key] else count for key, count in counts.items() if count or missing[key]}


def published(*paths, **config):
    return [
        json.loads(value)
        for chunk in publish_order(*_read(paths, config, publishing=True)).messages()
        for _, value in chunk
    ]
