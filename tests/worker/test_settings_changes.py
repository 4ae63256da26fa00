import json
import signal

import pandas as pd
import pytest

from stream_detect import detect
from tests.support.deployment import QUICK, weekly_reports

FARRINGTON = '[[detector]]\nmethod = "farrington"\nyears = 2\n'
CUSUM = '[[detector]]\nmethod = "cusum"\n'


def test_new_and_changed_detectors_warm_up_without_paging_about_the_past(deployment):
    reports, change = weekly_reports(400), "2016-06-06"
    deployment.configure(FARRINGTON + CUSUM + 'name = "kept"\n' + CUSUM + 'name = "changed"\nthreshold = 90\n')
    worker = deployment.start_worker()
    deployment.produce(reports[: 3 * 335], key=bytes)
    deployment.command("close", "--through", "2016-05-30")
    before = deployment.alarms()
    worker.stop()

    deployment.configure(
        FARRINGTON + CUSUM + 'name = "kept"\n' + CUSUM + 'name = "changed"\n' + CUSUM + 'name = "new"\n'
    )
    worker = deployment.start_worker()
    deployment.produce(reports[3 * 335 :], key=bytes)
    deployment.command("close", "--through", "2017-08-28")

    everything = detect(pd.DataFrame(map(json.loads, reports)), deployment.config).query("status == 'alarm'")
    assert (everything.query("method == 'new'")["date"] < change).any()
    expected = everything[everything["date"] >= change]
    assert set(expected["method"]) == {"farrington", "kept", "changed", "new"}
    since = pd.DataFrame([alarm for key, alarm in deployment.alarms().items() if key not in before])
    shown = ["period", "method", "condition", "expected"]
    assert sorted(since[shown].values.tolist()) == sorted(expected[shown].values.tolist())
    assert "warming up changed, new from" in worker.log


@pytest.mark.parametrize(
    ("settings", "key"),
    [('[calendar]\nweeks = "cdc"', "calendar.weeks"), ('[series]\nstrata = ["sex"]', "series.strata")],
)
def test_a_change_of_calendar_or_strata_is_refused_with_the_way_to_rebuild(deployment, settings, key):
    deployment.start_worker().stop()
    deployment.configure(settings)
    message = deployment.command("worker", status=2).stderr
    assert key in message
    assert "new STREAM_DETECT_PREFIX and `load`" in message

    (deployment.folder / "cases.csv").write_text("id,date,sex\n1,2020-01-06,f\n")
    assert f"error: {key} is" in deployment.command("send", deployment.folder / "cases.csv", status=2).stderr
    assert not any(deployment.ends().values())


def test_a_sender_with_no_settings_takes_the_monitors(deployment):
    deployment.configure('[calendar]\nweeks = "cdc"\n[series]\nstrata = ["sex"]\n' + CUSUM + 'conditions = ["typo"]')
    deployment.start_worker()
    (deployment.folder / "cases.csv").write_text("date,sex,count\n2014-W53,f,2\n2014-W53,m,3\n")
    deployment.command("send", deployment.folder / "cases.csv")
    deployment.variables["STREAM_DETECT_CONFIG"] = ""
    deployment.command("send", deployment.folder / "cases.csv")
    deployment.wait_until_counted()
    assert "2014-W53 has reports and is past its deadline" in deployment.command("status").stdout
    assert "cusum: watches no series" in deployment.command("close", "--through", "2014-W53").stderr
    assert "no detector watches any series" in deployment.command("status").stdout
    assert {series_source.series.strata: n for (_, series_source, _), (n, _) in deployment.ledger.items()} == {
        ("f",): 2,
        ("m",): 3,
    }


def test_two_workers_with_different_settings_do_not_both_write(deployment):
    first = deployment.start_worker()
    deployment.configure(CUSUM, QUICK)
    assert "workers with other settings are running" in deployment.command("worker", status=2).stderr

    first.process.send_signal(signal.SIGSTOP)
    deployment.start_worker()
    first.process.send_signal(signal.SIGCONT)
    assert first.exit_status() == 2
    assert "a worker with other settings has taken this monitor over" in first.log
