"""Test reassessment and daily periods through Kafka, with a worker that is replaced in mid-outbreak."""

import json

import numpy as np
import pandas as pd

from stream_detect.model.topic_names import EPISODES
from tests.support.deployment import stream_detect
from tests.support.triangles import reports, triangle

WEEKS = '[[detector]]\nmethod = "improved_farrington"\nyears = 1\nreassess = 4\n'
DAYS = """
calendar = { period = "day", wait_days = 0, holidays = "DE", monitor_from = 2011-04-04 }
detector = [
    { method = "multiscale" },
    { method = "multiscale", name = "again", reassess = 1 },
    { method = "cusum" },
    { method = "ears", stride = 7 },
]
"""


def check_workers_against_detect(deployment, table, settings, restart, closed):
    """Check that the workers raise the alarms of `detect`, and return them.

    Once the period `closed` has closed, a second worker takes over with the reports from the date `restart` on.
    """
    folder, early = deployment.folder, table["report_date"] < restart
    for name, rows in {"all": table, "early": table[early], "rest": table[~early]}.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    deployment.configure(settings)
    printed = stream_detect("detect", folder / "all.csv", "--config", deployment.config, "--format", "json")
    detected = {alarm["id"]: alarm for alarm in map(json.loads, printed.stdout.splitlines())}

    worker = deployment.start_worker()
    deployment.command("send", folder / "early.csv")
    deployment.command("close", "--through", closed)
    assert 0 < len(deployment.alarms()) < len(detected)
    worker.stop()
    deployment.start_worker()
    deployment.command("send", folder / "rest.csv")
    deployment.command("close", "--through", str(table["date"].max().date()))
    assert deployment.alarms() == detected
    return list(detected.values())


def test_reassessed_alarms_are_those_of_detect_and_reach_an_episode(deployment):
    means = np.full(80, 100)
    means[66:70] = 170, 200, 180, 160
    table = reports(triangle(means), condition="salmonella")
    alarms = check_workers_against_detect(deployment, table, WEEKS, "2011-04-28", "2011-W16")
    reassessed = {alarm["period"] for alarm in alarms if alarm["reason"].startswith("reassessed")}
    assert len(reassessed) >= 3
    assert reassessed & {event["episode"]["latest"]["period"] for event in deployment.records(EPISODES)}


def test_late_alarms_and_rules_are_those_of_detect_when_another_worker_gets_the_late_cases(deployment):
    cases, cholera = triangle(np.full(76, 15), [1, 0, 0, 0]), np.zeros((76, 11), dtype=int)
    cases[67:70] = [0, 0, 0, 15], [0, 0, 75, 0], [0, 15, 0, 0]
    cholera[50, 0] = cholera[60, 10] = 1
    table = pd.concat([reports(cases, condition="salmonella"), reports(cholera, condition="cholera")])
    settings = "[[detector]]\nmethod = 'multiscale'\n[[detector]]\nmethod = 'rule'\nconditions = ['cholera']\ncases = 1"
    alarms = check_workers_against_detect(deployment, table, settings, "2011-05-09", "2011-W17")
    assert {alarm["reason"] for alarm in alarms} >= {
        "75 cases came late, at the close of 2011-W19",
        "meets the rule of 1 case in 1 week: 1 case in 2011-W09, of which 1 came late",
    }


def test_alarms_on_days_are_those_of_detect(deployment):
    means = np.resize([60, 30, 30, 30, 30, 15, 15], 7 * 70)
    means[470:478] *= 2  # over Easter
    table = reports(triangle(means, [0.8, 0.1, 0.1]), days=1, condition="influenza")
    table = table[table["report_date"] <= table["date"].max()]
    alarms = pd.DataFrame(check_workers_against_detect(deployment, table, DAYS, "2011-04-23", "2011-04-22"))
    assert set(alarms["method"]) == {"multiscale", "again", "cusum", "ears"}
