"""The example package installs with pip, and its method then works like a built-in one."""

import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from stream_detect import InputError, detect
from stream_detect.cli import main
from stream_detect.methods import check_method
from tests.support.deployment import NEWPORT, ROOT
from tests.support.series import weekly

EXAMPLE = ROOT / "examples" / "moving_median"
SETTINGS = '[calendar]\nmonitor_from = 2011-06-06\n[[detector]]\nmethod = "moving_median"\nwindow = 10\n'


@pytest.fixture(scope="module", autouse=True)
def _installed(tmp_path_factory):
    target = tmp_path_factory.mktemp("packages")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", target, EXAMPLE]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(target)
        patch.setenv("PYTHONPATH", str(target), prepend=os.pathsep)
        yield
    sys.modules.pop("moving_median", None)


def test_the_package_has_under_60_lines():
    assert sum(len(path.read_text().splitlines()) for path in EXAMPLE.iterdir() if path.is_file()) < 60


def test_it_passes_the_contract_checks():
    from moving_median import MovingMedian

    check_method(MovingMedian)


def test_detect_runs_it_with_its_own_options():
    table = weekly([9, 8, 30, 16, None, None, 22, 5])
    result = detect(table, {"detector": [{"method": "moving_median", "window": 3, "deviations": 2}]})
    assert result["status"].tolist()[2:4] == ["not_assessed", "alarm"]
    assert result.loc[3, ["method", "expected", "upper"]].tolist() == ["moving_median", 9, 15]
    assert result.loc[3, "score"] == pytest.approx(7 / 6)
    assert result["reason"][[2, 6]].tolist() == [
        "needs 3 weeks of history, holds 2",
        "half or more of the baseline is missing",
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"window": 2}, r"detector\[0\].window: 2 is not valid; expected int >= 3"),
        ({"windw": 5}, "did you mean 'window'"),
        ({"method": "moving_medain"}, "did you mean 'moving_median'"),
    ],
)
def test_its_options_are_validated(table, message):
    with pytest.raises(InputError, match=message):
        detect(weekly([1]), {"detector": [{"method": "moving_median"} | table]})


def test_evaluate_scores_it():
    arguments = ["evaluate", "--method", "moving_median", "--replicates", "1", "--history", "12", "--format", "json"]
    score = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout.splitlines()[0])
    assert (score["detector"], score["outbreaks"]) == ("moving_median", 42)
    assert score["detection"]["value"] > 0.2


def test_a_worker_on_kafka_gives_the_alarms_of_detect(deployment):
    deployment.configure(SETTINGS)
    lines = deployment.command("detect", NEWPORT, "--format", "json").stdout.splitlines()
    detected = {alarm["id"]: alarm for alarm in map(json.loads, lines)}
    assert ("moving_median", "2011-W45") in {(alarm["method"], alarm["period"]) for alarm in detected.values()}

    deployment.start_worker()
    deployment.command("send", NEWPORT)
    deployment.command("close", "--through", "2014-02-10")
    assert deployment.alarms() == detected
