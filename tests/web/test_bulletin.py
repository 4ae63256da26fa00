"""Test the bulletin that `detect --report` and `demo` write, without a browser."""

import json
import re

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from stream_detect.web.bulletin import content
from stream_detect.web.views import assessment_history


def embedded_json(path):
    return json.loads(re.search(r'id="bulletin">(.*?)</script>', path.read_text("utf-8"), re.DOTALL)[1])


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_bulletin_is_one_file_with_the_servers_figures_and_no_id_of_a_report(detected, monitor):
    text, embedded = (detected / "bulletin.html").read_text("utf-8"), embedded_json(detected / "bulletin.html")
    assert set(re.findall(r"https?://[\w.]+", text)) == {"http://www.w3.org"}  # This is SVG's namespace.
    assert "case-1" not in text
    live = monitor.get("situation")
    for name in ("period", "ranking", "methods", "dropped_sources"):
        assert embedded["situation"][name] == live[name]
    assert embedded["unassessed"] == monitor.get("unassessed")
    assert len(embedded["series"]) == embedded["totals"]["series"] == 24


def test_past_its_limits_it_keeps_what_matters_and_says_what_it_lacks(outbreak_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(content, "MAX_SERIES", 2)
    monkeypatch.setattr(assessment_history, "MAX_ASSESSMENTS", 200)
    run(
        "detect",
        outbreak_folder / "cases.csv",
        "--config",
        outbreak_folder / "monitor.toml",
        "--report",
        tmp_path / "r",
    )
    embedded = embedded_json(tmp_path / "r")
    assert (len(embedded["series"]), embedded["totals"]["series"], embedded["series"][0]["condition"]) == (
        2,
        24,
        "measles",
    )
    assert assessment_history.FIGURES_DROPPED in json.dumps(embedded["series"][0])


def test_daily_counts_have_a_bulletin_with_no_return_levels(tmp_path):
    (tmp_path / "monitor.toml").write_text('[calendar]\nperiod = "day"\n[[detector]]\nmethod = "ears"')
    days = "".join(f"2024-01-{day:02},{50 if day == 31 else 3 + day % 3}\n" for day in range(1, 32))
    (tmp_path / "flu.csv").write_text(f"date,count\n{days}")
    run("detect", tmp_path / "flu.csv", "--config", tmp_path / "monitor.toml", "--report", tmp_path / "r")
    embedded = embedded_json(tmp_path / "r")
    assert embedded["situation"]["episodes"][0]["opened"] == "2024-01-31"
    assert embedded["periods"][0]["return_levels"]["reason"] == "needs weekly periods"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--report", "out", "--episodes", "./out"], "both name"),
        (["--report", "out", "--assessments", "out"], "both name"),
        (["--report", "flu.csv"], "one of the input files"),
        (["--report", "nowhere/out"], "cannot be written"),
    ],
)
def test_a_path_that_would_lose_a_file_is_refused(tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flu.csv").write_text(text := "date,count\n2024-01-01,3\n")
    assert words in run("detect", "flu.csv", *flags, status=2).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"flu.csv": text}


def test_the_demo_writes_a_bulletin_of_the_2011_outbreak(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "stream-detect-demo.html"
    # One detector and the weeks around the outbreak are enough, and take far less time than the demo's own settings.
    (tmp_path / "monitor.toml").write_text('[calendar]\nstart = 2011-07-04\n[[detector]]\nmethod = "ears"')
    assert path.as_uri() in run("demo", "--config", "monitor.toml").stderr
    largest = max((view["episode"] for view in embedded_json(path)["episodes"]), key=lambda episode: episode["cases"])
    assert (largest["peak"]["period"], largest["peak"]["count"]) == ("2011-W46", 45)
    outlines = embedded_json(path)["outlines"]
    assert (len(outlines["regions"]), "GeoBasis-DE / BKG" in outlines["credit"]) == (16, True)
