"""Test the JSON API against a monitor in a real Valkey server."""

import csv
import datetime as dt
import io
import re

import jsonschema
import pytest

from stream_detect.model.assessment import FIGURES
from stream_detect.web.endpoints import ENDPOINTS
from stream_detect.web.schemas import DetectorAssessments, LateAlarm
from stream_detect.web.views import recompute
from tests.support.deployment import ROOT, report
from tests.web import outbreak_feed
from tests.web.served import ServedMonitor

NORTH = {"condition": "measles", "region": "N"}
ODD_SERIES = {"condition": outbreak_feed.MARKUP, "region": outbreak_feed.FORMULA, "age": outbreak_feed.MARKUP}


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


def close_next_week(count):
    async def scenario(stepwise):
        await stepwise.count(outbreak_feed.messages([outbreak_feed.early_row(count) | {"id": "north", "region": "N"}]))
        await stepwise.close(str(outbreak_feed.OPEN))
        return stepwise.published

    return scenario


def test_the_situation_has_the_outbreak_and_all_that_could_hide_one(monitor):
    situation = monitor.get("situation")
    (episode,) = situation["episodes"]
    assert (situation["period"], episode["condition"], episode["opened"]) == ("2024-W17", "measles", "2024-W16")
    top = situation["ranking"][0]
    assert (top["region"], top["strata"], top["status"]) == ("N", {"age": "child"}, "alarm")
    early = situation["early_alarms"][0]
    assert (early["region"], early["period"], early["count"], episode["provisional"]) == ("S", "2024-W18", 30, True)
    assert [drop["source"] for drop in situation["dropped_sources"]] == [outbreak_feed.MARKUP]
    assert [method["not_assessed"] for method in situation["methods"]] == [5, 5]
    assert re.search(
        r"No worker is running.*2024-W18 has reports and is past its deadline", " ".join(situation["problems"])
    )


def test_every_answer_fits_the_openapi_document_and_every_endpoint_is_in_the_manual(own_monitor, map_monitor):
    document, name = own_monitor.get("openapi.json"), own_monitor.episode()["id"]
    bodies = {"act": {"kind": "outbreak", "by": "a"}, "mute": NORTH | {"until": "2024-06-01", "by": "a"}}
    for endpoint in sorted(ENDPOINTS, key=lambda endpoint: endpoint.method, reverse=True):
        query = {key: value for key, value in (NORTH | {"period": "2024-W17"}).items() if key in endpoint.query}
        path, body = endpoint.path[1:].format(id=name), bodies.get(endpoint.handler.__name__)
        answer = own_monitor.ask(endpoint.method, path, params=query, json=body)
        if endpoint.path == "/api/map":  # The other monitor has no map.
            answer = map_monitor.ask("GET", path, params={"condition": "measles"})
        assert answer.status_code == 200, answer.text
        ((kind, content),) = document["paths"][endpoint.path][endpoint.method.lower()]["responses"]["200"][
            "content"
        ].items()
        assert answer.headers["Content-Type"].startswith(kind)
        schema = content["schema"] | {"components": document["components"]}
        jsonschema.validate(answer.json() if endpoint.response_type else answer.text, schema)
        assert "case-" not in answer.text  # No report's id is shown.
        assert f"`{endpoint.method} {endpoint.path}`" in (ROOT / "docs/review.md").read_text()


@pytest.mark.parametrize("series", [NORTH, {"condition": "mpox"}, {"condition": "pertussis"}, ODD_SERIES])
def test_the_download_has_the_rows_that_detect_writes(monitor, detected, series):
    ours = read_csv(monitor.ask("GET", "api/series.csv", params=series).content.decode())
    names = {name: ours[0][name] for name in ("condition", "region", "age")}
    theirs = [
        row for row in read_csv((detected / "assessments.csv").read_text("utf-8")) if names.items() <= row.items()
    ]

    assert list(ours[0]) == list(theirs[0])
    for one, other in zip(ours, theirs, strict=True):
        figures = {name: pytest.approx(float(other[name]), rel=1e-9) for name in FIGURES if other[name]}
        assert one | {name: float(one[name]) for name in figures} == other | figures


@pytest.mark.parametrize("record", [LateAlarm, DetectorAssessments])
def test_the_api_has_a_field_for_every_figure_but_the_excess(record):
    assert set(FIGURES) - set(record.__struct_fields__) == {"excess"}


def test_a_name_is_no_formula_in_the_download_and_does_not_reach_its_header(monitor):
    answer = monitor.ask("GET", "api/series.csv", params=ODD_SERIES)
    assert read_csv(answer.content.decode())[0]["region"] == f"'{outbreak_feed.FORMULA}"
    assert re.fullmatch(r'attachment; filename="[A-Za-z0-9-]+\.csv"', answer.headers["Content-Disposition"])


def test_a_period_is_broken_down_by_region_stratum_and_source(monitor):
    view = monitor.get("series/period", condition="measles", period="2024-04-24")
    rows = [row for row in outbreak_feed.rows() if row["condition"] == "measles" and row["date"] == "2024-04-25"]
    assert [split["by"] for split in view["splits"]] == ["region", "age", "source"]
    for split in view["splits"]:
        sums = {row[split["by"]]: sum(r["count"] for r in rows if r[split["by"]] == row[split["by"]]) for row in rows}
        assert {part["value"]: part["count"] for part in split["parts"]} == sums
    assert [(part["value"], part["alarm"]) for part in view["splits"][0]["parts"]] == [("N", True), ("S", False)]
    levels = [level["upper"] for level in view["return_levels"]["levels"]]
    assert levels == sorted(levels)
    assert 15 < levels[0] < 30


def test_a_series_with_late_reports_has_a_nowcast(monitor):
    view = monitor.get("series", condition="pertussis")
    assert [each["period"] for each in view["nowcast"]] == ["2024-W16", "2024-W17"]
    last = view["nowcast"][-1]
    assert last["so_far"] == view["known"][-1] < 13
    assert last["low"] <= 43 <= last["high"] < 70  # This is the feed's mean.
    assert view["count"][-5] < 13 < 40 <= view["known"][-5]
    assert monitor.get("series", **NORTH)["nowcast"] == []


def test_series_that_were_not_assessed_are_listed_and_marked(monitor):
    unassessed = monitor.get("unassessed")
    assert ({series["condition"] for series in unassessed["series"]}, unassessed["series_count"]) == ({"mpox"}, 5)
    assert "weeks of history" in unassessed["series"][0]["reasons"]["cusum"]
    rows = monitor.get("grid")["rows"]
    cells = {row["condition"]: row["cells"][-5:] for row in rows if (row["region"], row["strata"]["age"]) == ("*", "*")}
    assert (cells["measles"], cells["mpox"], cells["pertussis"]) == ("...22", " ----", ".....")


def test_a_condition_that_no_detector_watches_is_named(valkey):
    async def scenario(stepwise):
        await stepwise.count([report(name, "2024-01-01", condition=name) for name in ("measles", "mumps")])
        await stepwise.close("2024-01-01")

    with ServedMonitor(valkey, {"detector": [{"method": "ears", "conditions": ["measles"]}]}).running() as served:
        assert "holds no monitor" in served.get("situation")["problems"][0]
        assert served.ask("GET", "api/grid").json() == {"error": "no period has closed yet"}
        served.feed(scenario)
        assert "No detector watches 'mumps'. Listing" in " ".join(served.get("situation")["problems"])
        assert served.get("unassessed", condition="mumps")["series"][0]["reasons"] == {}


def test_actions_are_kept_with_who_and_when_and_published(own_monitor):
    path, began = f"episodes/{own_monitor.episode()['id']}", dt.datetime.now(dt.UTC)
    assert own_monitor.post(f"{path}/actions", kind="acknowledged", by=" Ana ").json()["status"] == "acknowledged"
    own_monitor.post(f"{path}/actions", kind="outbreak", by="Bo", note="a school")
    episode = own_monitor.get(path)["episode"]
    assert (episode["status"], episode["verdict"]) == ("closed", "outbreak")
    assert [(each["by"], each["note"]) for each in episode["actions"]] == [("Ana", ""), ("Bo", "a school")]
    assert began <= dt.datetime.fromisoformat(episode["actions"][0]["at"]) <= dt.datetime.now(dt.UTC)
    changes = [event["change"] for event in own_monitor.feed(close_next_week(5))["episodes"]]
    assert changes[:2] == ["acknowledged", "closed"]


def test_a_mute_keeps_its_series_and_their_parts_out_of_the_episode_until_it_lapses(own_monitor):
    own_monitor.post("mutes", **NORTH, until=str(outbreak_feed.OPEN), by="Ana", note="screening")
    assert [mute["note"] for mute in own_monitor.get("mutes")["standing"]] == ["screening"]
    own_monitor.feed(close_next_week(90))
    members = own_monitor.get(f"episodes/{own_monitor.episode()['id']}")["series"]
    last = {(each["region"], each["strata"]["age"]): each["periods"][-1] for each in members}
    assert [last["N", "*"], last["N", "child"], last["S", "child"]] == ["2024-W17", "2024-W17", "2024-W18"]
    mutes = own_monitor.get("mutes")
    assert (mutes["standing"], mutes["history"][0]["by"]) == ([], "Ana")


def test_a_close_moves_the_series_on_as_a_fresh_server_would_see_it(own_monitor):
    south = {"condition": "measles", "region": "S"}
    assert {alarm["count"] for alarm in own_monitor.get("series", **south)["early_alarms"]} == {30}
    own_monitor.feed(close_next_week(5))
    view = own_monitor.get("series", **south)
    assert (view["periods"][-1], view["tracks"][0]["status"][-1], view["early_alarms"]) == ("2024-W18", "alarm", [])
    with own_monitor.copy().running() as fresh:
        assert fresh.get("series", **south) == view


def test_a_large_monitor_is_worked_out_one_condition_at_a_time(monitor, monkeypatch):
    whole = monitor.get("series", **NORTH), monitor.get("grid", condition="measles")
    monkeypatch.setattr(recompute, "MAX_SERIES_TOGETHER", 1)
    with monitor.copy().running() as large:
        assert (large.get("series", **NORTH), large.get("grid")) == whole


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("series", None, 400, "condition: is needed"),
        ("series?condition=measles&regoin=N", None, 400, "region"),
        ("series?condition=cholera", None, 404, "cholera"),
        ("series?condition=measles&region=X", None, 404, "measles X"),
        ("series/period?condition=measles&period=2021-W53", None, 400, "2021-W53"),
        ("series/period?condition=measles&period=2024-W18", None, 404, "not among the closed"),
        ("episodes?limit=0", None, 400, "from 1 to 500"),
        ("episodes/none", None, 404, "no episode"),
        ("episodes/none/actions", {"kind": "outbreak", "by": "a"}, 404, "no episode"),
        ("episodes/none/actions", {"kind": "seen", "by": "a"}, 400, "seen"),
        ("episodes/none/actions", {"kind": "outbreak", "by": " "}, 400, "by"),
        ("episodes/none/actions", {"kind": "outbreak", "by": "a", "note": "x" * 2001}, 400, "2000"),
        ("episodes/none/actions", {"note": "x" * 70_000}, 413, "size"),
        ("mutes", NORTH | {"by": "a", "until": "2020-01-01"}, 400, "has closed"),
        ("mutes", NORTH | {"by": "a", "until": "9999-12-31"}, 400, "two years"),
        ("mutes", NORTH | {"by": "a", "until": None, "strata": {"ag": "child"}}, 400, "not a stratum"),
        ("mutes", NORTH | {"by": "a", "until": None, "region": "X"}, 404, "region"),
    ],
)
def test_a_bad_request_is_told_its_fault(monitor, path, body, status, words):
    answer = monitor.ask("POST" if body else "GET", f"api/{path}", json=body)
    assert answer.status_code == status
    assert words in answer.json()["error"]


def test_it_answers_503_while_redis_is_away_and_then_goes_on(own_valkey):
    with ServedMonitor(own_valkey, {}).running() as served:
        own_valkey.kill()
        assert (served.ask("GET", "healthz").status_code, served.ask("GET", "livez").status_code) == (503, 200)
        answer = served.ask("GET", "api/situation")
        assert (answer.status_code, "Redis" in answer.json()["error"]) == (503, True)
        own_valkey.start()
        assert "holds no monitor" in served.get("situation")["problems"][0]
