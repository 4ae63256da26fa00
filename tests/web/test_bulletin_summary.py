"""Test the bulletin's summary, its suppression of small counts, and the bulletin of a running monitor."""

import json
import re

import msgspec
import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from stream_detect.model.episode import Episode
from stream_detect.web.bulletin.summary import summarize
from stream_detect.web.views import recompute
from tests.web.outbreak_feed import MARKUP


def embedded(text):
    return json.loads(re.search(r'id="bulletin">(.*?)</script>', text, re.DOTALL)[1])


def leaves(content, name=None):
    """Yield each value in some JSON with the name of the field that holds it."""
    if isinstance(content, dict | list):
        for key, value in content.items() if isinstance(content, dict) else ((name, each) for each in content):
            yield from leaves(value, key)
    else:
        yield name, content


def test_episodes_are_new_continuing_or_ended(monitor):
    quiet = {"opened": "2024-W10", "paged": None, "resolved": None}
    cases = {
        "opened": quiet | {"opened": "2024-W17"},
        "early": quiet | {"opened": "2024-W18"},
        "paged": quiet | {"paged": "2024-W17"},
        "going": quiet | {"paged": "2024-W11"},
        "over": quiet | {"resolved": "2024-W17"},
        "refuted": quiet | {"verdict": "false_alarm"},
        "merged": quiet | {"resolved": "2024-W17", "merged_into": "going"},
        "old": quiet | {"resolved": "2024-W16", "paged": "2024-W10"},
        "forgotten": quiet | {"resolved": "2024-W16"},
    }
    one = monitor.episode()
    episodes = [msgspec.convert(one | fields | {"id": name}, Episode) for name, fields in cases.items()]
    summary = summarize(episodes, "2024-W17", open_count=7)
    groups = {"new": ["early", "opened", "paged"], "continuing": ["going"], "ended": ["over", "refuted"]}
    assert (summary.groups, summary.left_out) == (groups | {"earlier": ["old"]}, 2)


@pytest.mark.parametrize("source", ["files", "monitor"])
def test_a_suppressed_bulletin_holds_no_small_count_and_nothing_to_work_one_out_from(map_folder, map_monitor, source):
    live = map_monitor.ask("GET", "api/bulletin.html?suppress_below=5").text
    content = embedded(live if source == "monitor" else (map_folder / "suppressed.html").read_text("utf-8"))
    del content["outlines"]
    numbers = [(name, value) for name, value in leaves(content) if type(value) in (int, float)]
    about_the_monitor = {"ok", "alarm", "not_assessed", "closed", "left_out", "suppressed_below"}
    assert {name for name, _ in numbers} - about_the_monitor == {"count", "cases", "elsewhere", "expected"}
    assert {value % 5 for name, value in numbers if name in ("count", "cases", "elsewhere")} == {0}
    assert {value % 1 for name, value in numbers if name == "expected"} == {0}
    assert not [value for _, value in leaves(content) if re.search(r"\d cases?\b", str(value))]
    on_map = content["details"][0]["map"]
    assert {status for count, status in zip(on_map["count"], on_map["status"], strict=True) if count == "<5"} == {"ok"}


def test_suppression_hides_exactly_the_small_counts(map_folder):
    whole, suppressed = (
        embedded((map_folder / f"{name}.html").read_text("utf-8")) for name in ("bulletin", "suppressed")
    )
    shown = suppressed["details"][0]
    true = next(each for each in whole["details"] if each["id"] == shown["id"])["map"]["count"]
    true = [value for value, times in true["*runs"] for _ in range(times)] if isinstance(true, dict) else true
    for count, figure in zip(true, shown["map"]["count"], strict=True):
        assert figure is None if count is None else figure == "<5" if 0 < count < 5 else abs(figure - count) <= 2


def test_suppression_needs_a_bulletin(map_folder):
    result = CliRunner().invoke(main, ["detect", str(map_folder / "cases.csv"), "--suppress-below", "5"])
    assert (result.exit_code, "needs --report" in result.stderr) == (2, True)


@pytest.mark.parametrize("series_together", [2000, 0], ids=["small", "large"])
def test_the_command_writes_a_running_monitors_bulletin_with_no_names_or_notes(
    own_monitor, detected, tmp_path, monkeypatch, series_together
):
    monkeypatch.setattr(recompute, "MAX_SERIES_TOGETHER", series_together)
    episode = own_monitor.episode()["id"]
    assert own_monitor.post(f"episodes/{episode}/actions", kind="acknowledged", by="Night desk", note="ward 7").ok
    environment = {"STREAM_DETECT_REDIS": own_monitor.valkey.url, "STREAM_DETECT_PREFIX": own_monitor.prefix}
    arguments = ["bulletin", str(tmp_path / "week.html"), "--config", str(detected / "monitor.toml")]
    assert CliRunner().invoke(main, arguments, env=environment, catch_exceptions=False).exit_code == 0
    text = (tmp_path / "week.html").read_text("utf-8")
    assert not re.search("Night desk|ward 7", text)
    live, from_files = embedded(text), embedded((detected / "bulletin.html").read_text("utf-8"))
    assert live["summary"] == from_files["summary"]
    assert (live["summary"]["drawn"], live["summary"]["feeds"][0]["source"]) == ([episode], MARKUP)
    assert (live["totals"], live["unassessed"]["series_count"]) == (
        from_files["totals"],
        from_files["unassessed"]["series_count"],
    )
