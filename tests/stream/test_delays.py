"""Reassessment through Kafka, with a worker that is replaced in the middle of an outbreak."""

import json

import numpy as np

from stream_detect.model.topics import EPISODES
from tests.delays import reports, triangle
from tests.site import stream_detect

SETTINGS = '[[detector]]\nmethod = "improved_farrington"\nyears = 1\nreassess = 4\n'


def test_a_restarted_worker_gives_the_alarms_of_detect_and_they_reach_an_episode(site, tmp_path):
    means = np.full(80, 100)
    means[66:70] = 170, 200, 180, 160
    table = reports(triangle(means), condition="salmonella")
    early = table["report_date"] < "2011-04-28"  # in the outbreak's third week
    for name, rows in {"all": table, "early": table[early], "rest": table[~early]}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "detect.toml").write_text(SETTINGS)
    printed = stream_detect("detect", tmp_path / "all.csv", "--config", tmp_path / "detect.toml", "--format", "json")
    detected = {alarm["id"]: alarm for alarm in map(json.loads, printed.stdout.splitlines())}
    reassessed = {alarm["period"] for alarm in detected.values() if alarm["reason"].startswith("reassessed")}
    assert len(reassessed) >= 3

    site.configure(SETTINGS)
    worker = site.start_worker()
    site.command("send", tmp_path / "early.csv")
    site.command("close", "--through", "2011-W16")
    assert 0 < len(site.alarms()) < len(detected)
    worker.stop()
    site.start_worker()
    site.command("send", tmp_path / "rest.csv")
    site.command("close", "--through", str(table["date"].max().date()))
    assert site.alarms() == detected
    assert reassessed & {event["episode"]["latest"]["period"] for event in site.records(EPISODES)}
