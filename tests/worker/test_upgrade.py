"""Test that a worker of this code takes a monitor over from a worker of the last release, in mid-outbreak."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from stream_detect.model.topic_names import EPISODES
from stream_detect.store.database import SHARDS
from stream_detect.store.shards import read_states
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


def fingerprints(deployment):
    """Return the fingerprint of the settings, and those under which each shard's detectors have stored a state."""

    async def of_detectors(database):
        return [set(await read_states(database, shard)) for shard in range(SHARDS)]

    return deployment.overview.meta["settings"], deployment.with_database(of_detectors)


def episode_events(deployment):
    return {event["id"]: event for event in deployment.records(EPISODES)}


@pytest.mark.timeout(600)  # The released code compiles its kernels first.
def test_a_new_worker_takes_over_from_a_released_one_with_the_same_results(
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
    old_fingerprints, old_alarms, old_events = fingerprints(deployment), deployment.alarms(), episode_events(deployment)

    new = deployment.start_worker()
    deployment.command("send", parts[1])
    deployment.command("close", "--through", LAST_WEEK)
    assert all(old_fingerprints[1])
    assert fingerprints(deployment) == old_fingerprints
    assert "warming up" not in new.log

    (folder := tmp_path / "undisturbed").mkdir()
    with Deployment(folder, kafka.address, valkey.url) as undisturbed:
        undisturbed.configure(SETTINGS)
        undisturbed.start_worker()
        undisturbed.command("send", *parts)
        undisturbed.command("close", "--through", LAST_WEEK)

    events = episode_events(deployment)
    assert deployment.alarms() == undisturbed.alarms()
    assert events == episode_events(undisturbed)
    assert deployment.overview.closes == undisturbed.overview.closes
    assert 0 < len(old_alarms) < len(deployment.alarms())
    # The outbreak's episode paged under the old worker, and the new worker carried it on.
    paged = {event["episode"]["id"] for event in old_events.values() if event["page"]}
    assert any(event["episode"]["id"] in paged for id, event in events.items() if id not in old_events)
