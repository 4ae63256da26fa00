"""Test what all commands have in common, and the output of `detect`, `send` and `demo`."""

import csv
import doctest
import io
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from stream_detect import api, detect
from stream_detect.cli import main
from tests.support.deployment import NEWPORT, ROOT
from tests.support.series import weekly
from tests.support.servers import wait_for


@pytest.fixture
def printed_by(capfd):
    """Return a function that runs a command in this process, and returns what reached the real standard output."""

    def run(*arguments):
        assert main(list(map(str, arguments)), standalone_mode=False) is None, capfd.readouterr().err
        return capfd.readouterr().out

    return run


def test_help_imports_nothing_slow():
    script = (
        "import sys; from stream_detect.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "print({'pandas', 'numpy', 'numba', 'faust', 'aiokafka', 'redis', 'scipy', 'ssl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1] == "set()"


@pytest.mark.parametrize("name", main.commands)
def test_every_command_takes_a_settings_file(name):
    assert "config" in [parameter.name for parameter in main.commands[name].params]


def test_the_example_of_the_python_interface_holds():
    assert doctest.testmod(api) == (0, 6)


def test_detect_prints_the_alarms_and_writes_the_assessments_that_the_python_interface_gives(tmp_path, printed_by):
    span = ["--from", "2011-11-09", "--to", "2011-W46"]
    output = printed_by("detect", NEWPORT, *span, "--assessments", tmp_path / "all.csv", "--format", "csv")
    written, printed = pd.read_csv(tmp_path / "all.csv"), pd.read_csv(io.StringIO(output))
    expected = detect(NEWPORT, start="2011-W45", end="2011-W46")
    assert list(written) == list(printed) == list(expected)
    assert set(written["period"]) == {"2011-W45", "2011-W46"}
    assert sorted(written["upper"].dropna()) == pytest.approx(sorted(expected["upper"].dropna()), rel=1e-12)
    assert len(printed) == (expected["status"] == "alarm").sum() > 10


def test_a_region_that_looks_like_a_formula_stays_text_in_csv_and_is_unchanged_in_json(tmp_path, printed_by):
    region = '=HYPERLINK("x";"y")'
    weekly([1] * 300 + [40], region=region).to_csv(tmp_path / "cases.csv", index=False)
    arguments = [
        "detect",
        tmp_path / "cases.csv",
        "--from",
        "2015-W41",
        "--assessments",
        tmp_path / "all.csv",
        "--format",
    ]
    for text in (printed_by(*arguments, "csv"), (tmp_path / "all.csv").read_text()):
        assert {row["region"] for row in csv.DictReader(io.StringIO(text))} == {"*", f"'{region}"}
    assert {json.loads(line)["region"] for line in printed_by(*arguments, "json").splitlines()} == {"*", region}


def test_too_little_history_does_not_look_like_no_outbreak(redis_deployment, tmp_path):
    weekly([1] * 100).to_csv(tmp_path / "cases.csv", index=False)
    warning = redis_deployment.command("detect", tmp_path / "cases.csv").stderr
    assert "warning: cusum, 2010-W01 to 2011-W48: could not run" in warning
    assert "holds 99" in warning


@pytest.mark.parametrize("command", ["detect", "send", "load"])
def test_a_bad_row_ends_a_command_with_status_2_before_any_server_is_asked(redis_deployment, tmp_path, command):
    (tmp_path / "cases.csv").write_text("date\n2024-01-01\nyesterday\n")
    error = redis_deployment.command(command, tmp_path / "cases.csv", status=2).stderr
    assert "cases.csv, row 3: date 'yesterday'" in error
    assert "absent.csv: cannot be read" in redis_deployment.command(command, tmp_path / "absent.csv", status=2).stderr


def test_case_lists_count_once_each_and_a_count_table_sent_again_replaces_its_rows(deployment):
    files = {
        "measles_2020.csv": "date\n2020-01-06\n2020-01-06\n",
        "measles 2020.csv": "date\n2020-01-06\n",
        "mumps.csv": "date,count\n2020-01-06,5\n2020-01-07,1\n",
        "mumps_2020.csv": "date,count\n2020-01-06,3\n2020-01-07,1\n",
    }
    deployment.start_worker()
    for name in [*files, "measles_2020.csv"]:
        (deployment.folder / name).write_text(files[name])
        warnings = deployment.command("send", deployment.folder / name).stderr
        assert ("exports that overlap need ids" in warnings) == ("measles" in name)
    assert deployment.wait_until_counted().totals["duplicate"] == 3
    totals = {series_source.series.condition: count for (_, series_source, _), (count, _) in deployment.ledger.items()}
    assert totals == {"measles": 3, "mumps": 4}


# Importing the engine takes two seconds, so one process does it once and then forks a demo for each folder that it is
# given. It prints the demo's process id, and later its exit status.
DEMO_LAUNCHER = """
import gc; gc.disable()
import os, sys, tempfile
import stream_detect.ingest.reader, stream_detect.worker.embedded
from stream_detect.cli import main

while folder := sys.stdin.readline().strip():
    if not (demo := os.fork()):
        os.setsid()
        os.environ["TMPDIR"] = tempfile.tempdir = folder
        main(["demo"])
    print(demo, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(demo, 0)[1]), flush=True)
os._exit(0)
"""


def test_an_interrupted_demo_leaves_no_process_and_no_file(capfd):
    command, pipes = [sys.executable, "-c", DEMO_LAUNCHER], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as launcher:
        for how in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            with tempfile.TemporaryDirectory(dir="/tmp") as folder:
                print(folder, file=launcher.stdin, flush=True)
                demo = int(launcher.stdout.readline())
                wait_for(lambda: list(Path(folder).glob("*/socket")), "the embedded server")
                os.kill(demo, how)
                assert launcher.stdout.readline() == "1\n", how.name
                assert "Traceback" not in capfd.readouterr().err, how.name
                with pytest.raises(ProcessLookupError):
                    os.killpg(demo, 0)
                assert not list(Path(folder).iterdir()), how.name
