"""Importing this module loads the worker's code and its compiled kernels, so that forked workers start with both."""

import gc
import tempfile
from pathlib import Path

import pandas as pd
from click.testing import CliRunner

import tests.chaos.run  # noqa: F401
from stream_detect.cli import main
from tests.chaos.feed import REGIONS_FILE, SETTINGS

with tempfile.TemporaryDirectory() as name:
    (Path(name) / "regions.csv").write_text(REGIONS_FILE)
    (config := Path(name) / "monitor.toml").write_text(SETTINGS)
    mondays = pd.date_range("2010-01-04", periods=280, freq="7D")
    rows = [(day, region, 5 + day.day % 7) for day in mondays for region in ("east", "north", "west")]
    pd.DataFrame(rows, columns=["date", "region", "count"]).to_csv(cases := Path(name) / "cases.csv", index=False)
    result = CliRunner().invoke(main, ["detect", str(cases), "--config", str(config), "--from", "2015-04-27"])
    assert result.exit_code == 0, result.output
gc.freeze()
