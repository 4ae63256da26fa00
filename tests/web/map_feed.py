"""This feed lies on a map of 36 districts. Children in one corner have an outbreak, and one district sends no count."""

import datetime as dt
import json

import pandas as pd
from click.testing import CliRunner

from stream_detect.cli import main
from tests.support import grid_map
from tests.web.outbreak_feed import MARKUP

LAST, OPEN = dt.date(2020, 6, 15), dt.date(2020, 6, 22)  # 2020-W25 and 2020-W26
EXTRA = 14  # Each district of the corner has this many more cases in each of the last two weeks.
UNREPORTED = "f6"
CREDIT = f"© {MARKUP} https://example.org/licence"


def rows():
    """Return one report for each week, district and age."""
    adults = grid_map.cases(mean=1, seed=2).assign(age="adult", source="practice")
    children = grid_map.cases(EXTRA, mean=1).assign(age="child", source="hospital")
    table = pd.concat([adults, children]).sort_values("date", kind="stable").astype({"count": "Int64", "date": str})
    table.loc[(table["region"] == UNREPORTED) & (table["date"] == str(LAST)), "count"] = None
    return table.assign(condition="measles", id=[f"case-{number}" for number in range(len(table))])


def message(name, region, date, count, report_date=OPEN):
    fields = {"id": name, "condition": "measles", "region": region, "strata": {"age": "child"}, "source": "hospital"}
    return json.dumps(fields | {"date": str(date), "report_date": str(report_date), "count": count}).encode()


def messages():
    records = json.loads(rows().to_json(orient="records"))
    return [json.dumps(row | {"strata": {"age": row["age"]}, "report_date": row["date"]}).encode() for row in records]


def square(code, west, south, side=0.1):
    ring = [[west + side * x, south + side * y] for x, y in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
    return {"type": "Feature", "id": code, "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def write_files(folder):
    """Write the settings, the map and the cases, and return the text of the settings."""
    features = [square(code, 10 + 0.1 * (at % 6), 50 + 0.1 * (at // 6)) for at, code in enumerate(grid_map.CODES)]
    (folder / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    places = grid_map.regions("name", "population").replace({"District a2": MARKUP})
    series = {"strata": ["age"], "boundaries": str(folder / "map.geojson"), "boundaries_credit": CREDIT}
    scan = grid_map.SCAN | {"replications": 99, "min_recurrence_days": 600}
    calendar = {"timezone": "Asia/Tokyo", "monitor_from": "2020-06-01"}
    text = grid_map.settings_text(folder, {"method": "ears"}, scan, places=places, series=series, calendar=calendar)
    (folder / "monitor.toml").write_text(text)
    rows().to_csv(folder / "cases.csv", index=False, na_rep="NA")
    return text


def bulletin(folder, name, *options):
    """Run `detect` on the files in the folder, and return the path of its bulletin."""
    arguments = ["detect", folder / "cases.csv", "--config", folder / "monitor.toml", "--report", folder / name]
    result = CliRunner().invoke(main, list(map(str, [*arguments, *options])), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return folder / name
