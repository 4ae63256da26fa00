"""This feed has all that the review app must show: an outbreak, late reports, a source that stops, and odd names."""

import csv
import datetime as dt
import json
import random

from click.testing import CliRunner

from stream_detect.cli import main

FIRST, WEEKS = dt.date(2021, 1, 4), 173
LAST, OPEN = FIRST + dt.timedelta(weeks=WEEKS - 1), FIRST + dt.timedelta(weeks=WEEKS)  # 2024-W17 and 2024-W18
# Children in the north have this many more cases of measles in the last two weeks, so the last week is the peak.
OUTBREAK = {WEEKS - 2: 30, WEEKS - 1: 40}
MARKUP = "</script><img src=x onerror=alert(1)>"
FORMULA = '=1+1;"é"'

SETTINGS = f"""
[series]
regions = "regions.csv"
strata = ["age"]
since = {{ mpox = {LAST - dt.timedelta(weeks=3)} }}

[calendar]
monitor_from = 2024-02-05

[[detector]]
method = "farrington"
years = 3
trend = false

[[detector]]
method = "cusum"
train_periods = 156
"""
REGIONS = "region,name,neighbours\nN,North,S\nS,South,N\n"
COLUMNS = ("id", "condition", "region", "age", "source", "date", "report_date", "count")


def rows():
    """Return the reports in order of report date."""
    draw, found = random.Random(1).randrange, []

    def add(condition, region, age, source, count, delay=0):
        dates = (FIRST + dt.timedelta(weeks=week + lag, days=3) for lag in (0, delay))
        if week + delay < WEEKS:
            values = (f"case-{len(found)}", condition, region, age, source, *map(str, dates), count)
            found.append(dict(zip(COLUMNS, values, strict=True)))

    for week in range(WEEKS):
        add("measles", "N", "child", "hospital", draw(4, 8) + OUTBREAK.get(week, 0))
        # These two counts are fixed during the outbreak, so that the north as a whole has the largest excess.
        add("measles", "N", "adult", "practice", 7 if week in OUTBREAK else draw(4, 8))
        add("measles", "S", "child", "hospital", 4 if week in OUTBREAK else draw(4, 8))
        for delay, count in enumerate((10, 20, 10)):
            add("pertussis", "S", "adult", "practice", count + draw(3), delay)
        if week < WEEKS - 1:
            add(MARKUP, FORMULA, MARKUP, MARKUP, draw(50, 60))
        if week >= WEEKS - 4:
            add("mpox", "N", "adult", "hospital", 1)
    return sorted(found, key=lambda row: row["report_date"])


def messages(reports):
    return [json.dumps({**row, "strata": {"age": row["age"]}}).encode() for row in reports]


def early_row(count):
    """Return a report for the week that is still open."""
    values = ("early", "measles", "S", "child", "hospital", str(OPEN), str(OPEN), count)
    return dict(zip(COLUMNS, values, strict=True))


def write_files(folder):
    (folder / "monitor.toml").write_text(SETTINGS)
    (folder / "regions.csv").write_text(REGIONS)
    with (folder / "cases.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        writer.writerows(rows())


def detect(folder):
    """Run `detect` on the files in the folder, write bulletin.html and assessments.csv there, and return the folder."""
    arguments = ["detect", folder / "cases.csv", "--config", folder / "monitor.toml"]
    arguments += ["--report", folder / "bulletin.html", "--assessments", folder / "assessments.csv"]
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return folder
