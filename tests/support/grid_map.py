"""A made-up map of six by six districts, about 11 km apart, with weekly cases and an outbreak that is spread thin."""

import json
from contextlib import chdir

import numpy as np
import pandas as pd
from click.testing import CliRunner

from stream_detect.cli import main

CODES = [f"{row}{column}" for row in "abcdef" for column in "123456"]
CORNER = ["a1", "a2", "b1", "b2"]
MONDAYS = pd.date_range("2020-01-06", periods=24, freq="7D")
SCAN = {"method": "scan", "study_periods": 20, "max_periods": 4}


_EXACT = ("expected", "statistic", "p_value", "recurrence_days")  # pandas alone can misread their last digit.


def _number(text):
    return float(text or "nan")


def regions(*columns):
    """Return the regions file with the column `region` and the named others."""
    row, column = np.divmod(np.arange(36), 6)
    touching = abs(row[:, None] - row) + abs(column[:, None] - column) == 1
    table = {
        "region": CODES,
        "name": [f"District {code}" for code in CODES],
        "latitude": 50 + 0.1 * row + 0.001 * column,
        "longitude": 10 + 0.15 * column + 0.002 * row**2,
        "population": 1000,
        "neighbours": [" ".join(np.array(CODES)[near]) for near in touching],
    }
    return pd.DataFrame(table)[["region", *(columns or ("name", "latitude", "longitude", "population"))]]


def cases(extra=0, weeks=slice(-2, None), where=CORNER, mean=4, dates=MONDAYS, seed=1):
    """Return a count for every date and district, with `extra` cases in each of some weeks and districts."""
    table = pd.DataFrame(np.random.default_rng(seed).poisson(mean, (len(dates), 36)), dates, CODES, dtype=float)
    table.loc[dates[weeks], where] += extra
    return table.rename_axis(index="date", columns="region").stack().rename("count").reset_index()


def settings_text(folder, *detectors, places=None, **tables):
    """Write the regions file into the folder, and return the text of a settings file that names it."""
    (regions() if places is None else places).to_csv(folder / "regions.csv", index=False)
    tables["series"] = {"regions": str(folder / "regions.csv")} | tables.get("series", {})
    sections = [(f"[{name}]", keys) for name, keys in tables.items()] + [("[[detector]]", each) for each in detectors]
    lines = (
        f"{header}\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        for header, keys in sections
    )
    return "".join(lines)


class Scanned:
    """What `detect` writes for some cases: its `clusters`, `episodes`, `assessments` and `summary`."""

    def __init__(self, folder, table, *detectors, start=None, **options):
        (folder / "monitor.toml").write_text(settings_text(folder, *(detectors or [SCAN]), **options))
        table.to_csv(folder / "measles.csv", index=False)
        files = [part for name in ("clusters", "episodes", "assessments") for part in (f"--{name}", f"{name}.csv")]
        first = ["--from", start or str(table["date"].max().date())]
        with chdir(folder):
            result = CliRunner().invoke(main, ["detect", "measles.csv", "--config", "monitor.toml", *first, *files])
        assert result.exit_code == 0, result.output
        self.summary = result.stderr
        self.clusters, self.episodes, self.assessments = (
            pd.read_csv(folder / f"{name}.csv", converters=dict.fromkeys(_EXACT, _number))
            for name in ("clusters", "episodes", "assessments")
        )
        self.alarms = self.clusters[self.clusters["status"] == "alarm"]

    def reason(self, region):
        return self.assessments.set_index("region")["reason"].fillna("")[[region]].iloc[-1]
