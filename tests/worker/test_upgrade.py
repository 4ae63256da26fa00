"""Test that a worker of this code takes a monitor over from a worker of the last release, in mid-outbreak."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from stream_detect.model.topic_names import EPISODES
from tests.support.deployment import NEWPORT, ROOT, Deployment
from tests.support.servers import require, skip_unless_in_ci

RELEASE = "2c49e14"
MID_OUTBREAK, LAST_WEEK = "2011-11-07", "2014-02-10"
# Early alarms are off, because the episode events that they cause depend on the moment at which a worker checks.
SETTINGS = f"""
calendar = {{ timezone = "Europe/Berlin" }}
series = {{ regions = "{NEWPORT.with_name("german_states.csv")}" }}
episodes = {{ early_alarms = false }}
"""


@pytest.fixture
def released_code(tmp_path):
    """Return a folder with the released package, after checking that Python imports it from there."""
    require("git", "tar")
    archive = subprocess.run(["git", "archive", RELEASE, "stream_detect"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        skip_unless_in_ci(f"needs the commit {RELEASE}, which this clone lacks; run `git fetch --unshallow`")
    (folder := tmp_path / "released").mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    command = [sys.executable, "-c", "import stream_detect; print(stream_detect.__file__)"]
    imported = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}, text=True)
    assert Path(imported.strip()).is_relative_to(folder.resolve())
    return folder


def episode_events(deployment):
    return {event["id"]: event for event in deployment.records(EPISODES)}


@pytest.mark.timeout(600)  # The released code compiles its kernels first.
def test_a_new_worker_takes_over_from_a_released_one_and_pages_nobody_again(
    released_code, deployment, tmp_path, kafka, valkey
):
    rows = pd.read_csv(NEWPORT).assign(condition="salmonella_newport")
    parts = tmp_path / "first.csv", tmp_path / "rest.csv"
    rows[rows["date"] <= MID_OUTBREAK].to_csv(parts[0], index=False)
    rows[rows["date"] > MID_OUTBREAK].to_csv(parts[1], index=False)

    deployment.configure(SETTINGS)
    old = deployment.start_worker(cwd=released_code, PYTHONPATH=str(released_code), PYTHONVERBOSE="1")
    deployment.command("send", parts[0])
    deployment.command("close", "--through", MID_OUTBREAK)
    old.process.kill()
    old.process.wait()
    # PYTHONVERBOSE logs the file of each module that the worker has imported.
    assert str(released_code / "stream_detect" / "stream" / "worker.py") in old.log
    assert str(ROOT / "stream_detect") + os.sep not in old.log
    old_alarms, old_events = deployment.alarms(), episode_events(deployment)

    new = deployment.start_worker()
    deployment.command("send", parts[1])
    deployment.command("close", "--through", LAST_WEEK)
    assert "warming up" in new.log

    (folder := tmp_path / "undisturbed").mkdir()
    with Deployment(folder, kafka.address, valkey.url) as undisturbed:
        undisturbed.configure(SETTINGS)
        undisturbed.start_worker()
        undisturbed.command("send", *parts)
        undisturbed.command("close", "--through", LAST_WEEK)

    def since_the_upgrade(alarms):
        return {name: alarm for name, alarm in alarms.items() if alarm["date"] > MID_OUTBREAK}

    assert since_the_upgrade(deployment.alarms()) == since_the_upgrade(undisturbed.alarms()) != {}
    assert old_alarms.items() <= deployment.alarms().items()
    # The outbreak paged under the old worker. The new one carries that episode on to its end, and pages nobody.
    (paged,) = {each["episode"]["id"] for each in old_events.values() if each["page"] and each["date"] == MID_OUTBREAK}
    later = [event for name, event in episode_events(deployment).items() if name not in old_events]
    assert [event for event in later if event["page"]] == []
    (last,) = [each["episode"] for each in later if (each["episode"]["id"], each["change"]) == (paged, "resolved")]
    assert (last["paged"], last["resolved"], last["cases"], last["place"]) == ("2011-W45", "2012-W05", 146, ["*"])
