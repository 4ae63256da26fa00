"""Test the review app's server beside a real worker on Kafka."""

import datetime as dt
import tomllib

import pytest

from tests.support.servers import wait_for
from tests.web.served import ServedMonitor

SETTINGS = '[[detector]]\nmethod = "multiscale"'
FIRST, WEEKS = dt.date(2020, 1, 6), 70


def write_counts(path, weeks):
    rows = (f"{FIRST + dt.timedelta(weeks=week)},{8 + week % 5 + 50 * (week >= WEEKS - 2)}\n" for week in weeks)
    path.write_text(f"date,count\n{''.join(rows)}")
    return path


def test_the_charts_show_the_alarms_that_were_sent_and_the_worker_publishes_an_acknowledgement(
    deployment, valkey, tmp_path
):
    deployment.configure(SETTINGS)
    deployment.start_worker()
    deployment.command("load", write_counts(tmp_path / "measles.csv", range(60)))
    deployment.command("send", write_counts(tmp_path / "measles.csv", range(60, WEEKS - 1)))
    deployment.command("close", "--through", FIRST + dt.timedelta(weeks=WEEKS - 2))
    served = ServedMonitor(valkey, tomllib.loads(deployment.config.read_text()))
    served.prefix = deployment.environment.prefix
    with served.running():
        assert served.get("series", condition="measles")["tracks"][0]["status"][-1] == "alarm"
        # A condition that joins later brings its history in one bucket.
        deployment.command("load", write_counts(tmp_path / "mumps.csv", range(WEEKS - 2)))
        deployment.command(
            "send",
            write_counts(tmp_path / "mumps.csv", [WEEKS - 1]),
            write_counts(tmp_path / "measles.csv", [WEEKS - 1]),
        )
        deployment.command("close", "--through", FIRST + dt.timedelta(weeks=WEEKS - 1))

        alarms = list(deployment.alarms().values())
        assert sorted(alarm["condition"] for alarm in alarms) == ["measles", "measles", "mumps"]
        for alarm in alarms:
            view = served.get("series", condition=alarm["condition"])
            (detector,), index = view["tracks"], view["periods"].index(alarm["period"])
            assert detector["status"][index] == "alarm"
            for name in ("count", "expected", "upper", "p_value"):
                assert detector[name][index] == pytest.approx(alarm[name], rel=1e-9)
        assert not [problem for problem in served.get("situation")["problems"] if "worker" in problem]

        served.post(f"episodes/{served.episode()['id']}/actions", kind="acknowledged", by="Ana")
        wait_for(lambda: "acknowledged" in [each["change"] for each in deployment.records("episodes")], "the change")
