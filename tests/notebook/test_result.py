"""Test `stream_detect.replay` and its result."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import stream_detect
from stream_detect import InputError, InputWarning
from stream_detect.cli import main

MONDAYS = pd.date_range("2015-01-05", periods=280, freq="7D")
START = str(MONDAYS[-6].date())
SQUARES = {
    "type": "FeatureCollection",
    "features": [
        {"id": code, "geometry": {"type": "Polygon", "coordinates": [[(x, 0), (x + 1, 0), (x + 1, 1), (x, 1), (x, 0)]]}}
        for x, code in enumerate("ABCDEF")
    ],
}


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def counts():
    """In the last week, B has an outbreak and the count of F is missing."""
    table = pd.DataFrame(np.random.default_rng(2).poisson(5.0, (280, 6)), MONDAYS, list("ABCDEF"), dtype=float)
    table.loc[MONDAYS[-1], ["B", "F"]] = 60, np.nan
    return table.rename_axis("date").melt(var_name="region", value_name="count", ignore_index=False).reset_index()


@pytest.fixture(scope="module")
def result(counts):
    series = {"boundaries": SQUARES, "boundaries_credit": "© $5 a $map"}
    config = {"series": series, "detector": [{"method": "multiscale"}, {"method": "scan", "replications": 99}]}
    return stream_detect.replay(counts, config, start=START)


def test_the_tables_are_those_of_the_command(counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts.to_csv("cases.csv", index=False)
    assert CliRunner().invoke(main, ["detect", "cases.csv", "--from", START, "--episodes", "out.csv"]).exit_code == 0
    found = stream_detect.replay(counts, start=START)
    assert found.episodes.to_csv(index=False).splitlines()[0] == (tmp_path / "out.csv").read_text().splitlines()[0]
    shared = ["id", "place", "cases"]
    assert found.episodes[shared].values.tolist() == pd.read_csv("out.csv")[shared].values.tolist()
    assert "B" in found.episodes.place.tolist()
    pd.testing.assert_frame_equal(found.assessments, stream_detect.detect(counts, start=START))
    assert len(found.alarms) == (found.assessments.status == "alarm").sum()
    assert (len(found.clusters), "recurrence_days" in found.clusters) == (0, True)


def test_the_curve_shows_the_counts_and_the_alarm(result, counts):
    ax = result.plot(region="B")
    assert [bar.get_height() for bar in ax.containers[0]] == counts.query("region == 'B'")["count"].tolist()[-6:]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert lines["alarm"][-1] == 60
    assert lines["expected (multiscale)"] == pytest.approx(5, abs=1.5)
    assert "not assessed" in result.plot(region="F", method="multiscale").get_legend_handles_labels()[1]


def test_the_map_tells_an_outbreak_from_a_quiet_region_and_from_one_that_was_not_assessed(result):
    ax = result.plot_map(method="multiscale")
    ax.figure.canvas.draw()
    patches = {patch.get_gid(): patch for patch in ax.patches}
    assert sum(patches["B"].get_facecolor()[:3]) < sum(patches["A"].get_facecolor()[:3]) - 1
    assert [code for code in "ABCDEF" if patches[code].get_hatch()] == ["F"]
    assert ax.texts[0].get_text() == "© $5 a $map"
    assert "cluster" in [text.get_text() for text in result.plot_map().get_legend().get_texts()]
    assert "B" in result.clusters.query("status == 'alarm'").regions.iloc[-1]


def test_the_bulletin_can_be_written_twice(result, tmp_path):
    for name in "ab":
        result.to_html(tmp_path / name)
    assert result.episodes.id.iloc[-1] in (tmp_path / "a").read_text()
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result: result.plot("case"), "condition: 'case' has no assessment; did you mean 'cases'"),
        (lambda result: result.plot(region="Z"), "region: 'Z'"),
        (lambda result: result.plot(strata={"sex": "f"}), "strata: 'sex'"),
        (lambda result: result.plot_map(period="2001-W01"), "period: 2001-W01 was not monitored"),
    ],
)
def test_a_wrong_argument_is_named(result, draw, message):
    with pytest.raises(InputError, match=message):
        draw(result)


@pytest.mark.parametrize("function", ["detect", "replay"])
def test_a_call_that_could_assess_nothing_warns(function):
    with pytest.warns(InputWarning, match="nothing was assessed.*multiscale: .*history"):
        getattr(stream_detect, function)(pd.Series(3, MONDAYS[:4]))


def test_a_plain_import_is_quick_and_has_the_datasets():
    program = "import sys, stream_detect; print('pandas' in sys.modules, len(stream_detect.datasets.german_states()))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["False", "16"]
