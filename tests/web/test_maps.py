"""Test the figures behind the maps and an episode's details, without a browser."""

import asyncio
import json
import re

import numpy as np
import pandas as pd
import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.model.series import SeriesKey
from stream_detect.store.database import open_database
from stream_detect.web.preparation import kept_prepared
from stream_detect.web.service import ReviewService
from stream_detect.web.views import outlines, recompute
from tests.support import grid_map
from tests.web import map_feed
from tests.web.served import ServedMonitor


def by_region(served, on_map, name):
    return dict(zip((each["region"] for each in served.get("map/outlines")["regions"]), on_map[name], strict=True))


def test_a_map_has_the_figures_of_detect_and_the_late_reports(map_monitor, map_folder):
    rows = pd.read_csv(map_folder / "assessments.csv").query("method == 'ears' and age == '*' and period == '2020-W25'")
    rows = rows.set_index("region").drop(["*", map_feed.UNREPORTED])
    rows.loc["a1", "count"] += 100
    on_map = map_monitor.get("map", condition="measles")
    counts, expected, status = (by_region(map_monitor, on_map, name) for name in ("count", "expected", "status"))
    assert (counts.pop(map_feed.UNREPORTED), status[map_feed.UNREPORTED]) == (None, "not_assessed")
    assert counts == rows["count"].to_dict()
    assert [expected[region] for region in rows.index] == pytest.approx(rows["expected"].tolist(), abs=1e-3)
    assert [sorted(each["regions"]) for each in on_map["clusters"]] == [grid_map.CORNER]
    assert (on_map["previous"], on_map["next"], on_map["elsewhere"]) == ("2020-W24", "2020-W26", 0)


def test_an_episodes_details_add_up_to_the_reports_of_its_place(map_monitor):
    details = map_monitor.get(f"episodes/{map_monitor.episode()['id']}/details")
    reports = map_feed.rows().query("region in @grid_map.CORNER")
    weekly = reports.groupby("date")["count"].sum()
    during = reports[reports["date"] >= details["first_date"]]
    assert (sorted(details["place"]), details["count"]) == (grid_map.CORNER, during["count"].sum() + 100)
    assert details["curve"]["count"][-3:] == [weekly.iloc[-2], weekly.iloc[-1] + 100, 9]
    assert details["curve"]["closed"] == len(details["curve"]["count"]) - 1
    for split in details["splits"]:
        assert sum(part["count"] for part in split["parts"]) == details["count"]
    adults = next(part for part in details["splits"][1]["parts"] if part["value"] == "adult")
    before = reports[(reports["date"] < details["first_date"]) & (reports["age"] == "adult")]
    assert adults["usual"] == pytest.approx(before.groupby("date")["count"].sum().mean() * during["date"].nunique())
    assert sorted(each["region"] for each in details["series"]) == grid_map.CORNER


def test_the_curve_has_the_same_weeks_of_earlier_years(monitor):
    details = monitor.get(f"episodes/{monitor.episode()['id']}/details")
    series = [monitor.get("series", condition="measles", region=region) for region in details["place"]]
    known = dict(zip(series[0]["periods"], np.sum([each["known"] for each in series], axis=0), strict=True))
    at = details["curve"]["periods"].index("2024-W17")
    earlier = {each["year"]: each["count"][at] for each in details["curve"]["earlier"]}
    assert earlier == {year: known[f"{year}-W17"] for year in (2023, 2022, 2021)}
    assert details["map"] is None


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("map", 400),
        ("map?condition=mumps", 404),
        ("map?condition=measles&period=2031-W01", 404),
        ("map?condition=measles&period=soon", 400),
        ("episodes/nothing/details", 404),
        ("bulletin.html?suppress_below=1", 400),
    ],
)
def test_a_bad_request_is_refused(map_monitor, path, status):
    assert map_monitor.ask("GET", f"api/{path}").status_code == status


def test_scans_are_repeated_only_for_the_last_periods_and_the_map_says_so(valkey, tmp_path):
    grid_map.regions().to_csv(tmp_path / "regions.csv", index=False)
    scan = grid_map.SCAN | {"study_periods": 8, "replications": 99}
    served = ServedMonitor(valkey, {"series": {"regions": str(tmp_path / "regions.csv")}, "detector": [scan]})

    async def scenario(stepwise):
        cases = grid_map.cases().astype({"date": str, "count": int}).assign(condition="measles")
        records = enumerate(cases.to_dict("records"))
        await stepwise.count(
            [json.dumps(row | {"id": str(n), "report_date": row["date"]}).encode() for n, row in records]
        )
        await stepwise.seal(str(map_feed.LAST))

    served.feed(scenario)
    with served.running():
        series = served.get("series", condition="measles", region="a1")
        scanned = [
            period for period, status in zip(series["periods"], series["tracks"][0]["status"], strict=True) if status
        ]
        assert scanned == series["periods"][-recompute.PERIODS_SCANNED :]
        newest_skipped = served.get(
            "map", condition="measles", period=series["periods"][-recompute.PERIODS_SCANNED - 1]
        )
        assert (newest_skipped["scans_skipped"], set(newest_skipped["status"])) == (True, {"not_assessed"})
        assert not served.get("map", condition="measles", period=scanned[0])["scans_skipped"]
        assert {each["path"] for each in served.get("map/outlines")["regions"]} == {None}  # They are points.


def test_serve_prepares_every_condition_before_it_is_asked(monitor, monkeypatch):
    monkeypatch.setattr(recompute, "MAX_SERIES_TOGETHER", 0)

    async def held_before_and_after():
        async with open_database(monitor.valkey.url, monitor.prefix) as database:
            service = ReviewService(database, build_settings(monitor.settings, monitor.valkey.folder))
            conditions, holds = (await service.codes()).conditions, service.investigation.recomputer.holds
            before = set(map(holds, conditions))
            async with kept_prepared(service, lambda: None):
                return before, set(map(holds, conditions))

    assert asyncio.run(held_before_and_after()) == ({False}, {True})


def drawn(folder, features, regions=None):
    (folder / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    series = {"boundaries": "map.geojson"}
    if regions:
        (folder / "regions.csv").write_text(regions)
        series["regions"] = "regions.csv"
    drawing = outlines.map_outlines(build_settings({"series": series}, folder))
    return drawing, {shape.region: shape for shape in drawing.regions}


def test_north_is_up_and_a_map_stays_in_one_piece_across_the_180th_meridian(tmp_path):
    features = [
        map_feed.square("west", 179, -17, 1),
        map_feed.square("east", -180, -17, 1),
        map_feed.square("north", 179, -16, 1),
    ]
    drawing, shapes = drawn(tmp_path, features)
    assert shapes["east"].x - shapes["west"].x == pytest.approx(drawing.width / 2, rel=0.1)
    assert shapes["west"].y - shapes["north"].y == pytest.approx(drawing.height / 2, rel=0.1)


def test_the_smallest_regions_are_drawn_and_one_with_no_outline_is_a_point(tmp_path):
    features = [map_feed.square("state", 10, 50, 2), map_feed.square("a", 10, 50, 1), map_feed.square("b", 11, 50, 1)]
    regions = "region,parent,latitude,longitude\na,state,,\nb,state,,\nc,state,51.5,10.5\n"
    with pytest.warns(match="no outline or point"):
        _, shapes = drawn(tmp_path, features, regions)
    assert {code: shape.path is not None for code, shape in shapes.items()} == {"a": True, "b": True, "c": False}


def test_detailed_outlines_are_simplified(tmp_path, monkeypatch):
    monkeypatch.setattr(outlines, "MAX_POINTS", 300)
    turn = np.linspace(0, 2 * np.pi, 20_000)
    radius = 1 + 0.002 * np.sin(500 * turn)
    feature = map_feed.square("round", 0, 0)
    feature["geometry"]["coordinates"] = [np.column_stack([radius * np.cos(turn), radius * np.sin(turn)]).tolist()]
    _, shapes = drawn(tmp_path, [feature])
    assert 20 < len(re.findall(r"\d+", shapes["round"].path)) / 2 <= 300


def test_old_figures_make_room_before_a_whole_condition_does(monitor, monkeypatch):
    monkeypatch.setattr(recompute, "MAX_SERIES_TOGETHER", 0)
    monkeypatch.setattr(recompute, "_DAYS_WITH_FIGURES", 7)

    async def recomputed():
        async with open_database(monitor.valkey.url, monitor.prefix) as database:
            recomputer = recompute.ViewRecomputer(database, build_settings(monitor.settings, monitor.valkey.folder))
            await recomputer.prepare(["measles", "pertussis"])
            needed = sum(each.size for each in recomputer._cache.values())
            monkeypatch.setattr(recompute, "MAX_ASSESSMENTS", needed - 50)
            await recomputer.prepare(["pertussis"])
            return recomputer.holds("measles"), await recomputer.query_views("measles", lambda views: views)

    is_held, views = asyncio.run(recomputed())
    north, first_assessed = SeriesKey("measles", "N", ("*",)), views.last - 11
    assert (is_held, views.series(north).tracks[0].expected[-12]) == (True, None)
    assert views.expected([north], range(first_assessed, first_assessed + 1)).item() == pytest.approx(11, abs=2)
