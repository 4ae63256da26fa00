import datetime as dt
import json
import signal

import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.config.settings_file import build_settings
from stream_detect.methods.registry import METHODS
from stream_detect.store.membership import Membership
from stream_detect.store.overview import WorkerAssignment
from stream_detect.store.shards import Sharding
from stream_detect.store.shared_settings import read_shared_settings
from tests.support.deployment import QUICK, monday, report, weekly_reports
from tests.support.servers import wait_for
from tests.support.stepwise_worker import with_stepwise_worker
from tests.web.served import ServedMonitor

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
    deployment.with_database(lambda database: database.client.delete(database.key("settings")))
    assert "this one cannot run theirs" in deployment.command("worker", status=2).stderr

    first.process.send_signal(signal.SIGSTOP)
    deployment.start_worker()
    first.process.send_signal(signal.SIGCONT)
    assert first.exit_status() == 2
    assert "a worker with other settings has taken this monitor over" in first.log


def test_a_rolling_restart_changes_the_settings_at_one_period_and_serve_follows(deployment, valkey):
    def settings(name, regions):
        (deployment.folder / "regions.csv").write_text("\n".join(["region", *regions]))
        deployment.configure(f'[series]\nregions = "regions.csv"\n[[detector]]\nmethod = "ears"\nname = "{name}"\n')

    def close(weeks):
        """Send weeks whose counts treble, so that each has an alarm for each condition."""
        deployment.produce(
            [report(f"{n}{w}", monday(w), condition=n, region="N", count=3**w) for w in weeks for n in conditions], 0
        )
        deployment.command("close", "--through", monday(weeks[-1]))

    def status():
        return json.loads(deployment.command("status", "--format", "json").stdout)

    conditions, served = ("measles", "mumps", "pertussis", "rubella"), ServedMonitor(valkey, {})
    served.prefix = deployment.environment.prefix
    settings("old", "N")
    first, second = deployment.start_worker(), deployment.start_worker()
    with served.running():
        close(range(12))
        settings("new", "NS")
        first.stop()
        third = deployment.start_worker()
        close(range(12, 14))
        assert "1 of the 2 workers were started with other settings" in " ".join(status()["advice"])
        assert [each["method"] for each in served.get("series", condition="mumps")["tracks"]] == ["old"]

        second.stop()
        deployment.start_worker()
        wait_for(lambda: "in force from 2010-W15" in third.log, "the change")
        close(range(14, 16))
        assert [each["method"] for each in served.get("series", condition="mumps", region="S")["tracks"]] == ["new"]
    alarms = {(each["date"], each["condition"], each["method"]) for each in deployment.alarms().values()}
    assert {each for each in alarms if each[0] >= monday(11)} == {
        (monday(week), name, "old" if week < 14 else "new") for week in range(11, 16) for name in conditions
    }
    assert (status()["settings_from"], third.process.poll()) == ("2010-W15", None)


def test_the_settings_change_only_when_all_shards_have_closed_the_same_period(valkey, tmp_path):
    async def scenario(stepwise):
        membership = Membership(
            stepwise.database, stepwise.settings, build_settings({"detector": [{"method": "ears"}]}, tmp_path)
        )
        await stepwise.count(weekly_reports(3))
        await stepwise.seal(monday(2))
        await membership.renew(WorkerAssignment())
        recorded = []
        for shard in Sharding().shards:
            await stepwise.assess_agent.close_sealed_periods(shard)
            assert await membership.switch_settings(await stepwise.overview())
            recorded.append((overview := await stepwise.overview()).meta_number("settings_from"))
        assert recorded == [0, 0, 0, overview.sealed + 1]

    with_stepwise_worker(valkey.url, scenario)


def test_every_kind_of_setting_is_read_back_from_redis_as_it_was(valkey, tmp_path):
    (tmp_path / "regions.csv").write_text(
        "region,latitude,longitude,neighbours,parent\nA,50,8,B,C\nB,51,9,A,C\nC,,,,\n"
    )
    (tmp_path / "people.csv").write_text("region,year,population\nA,2020,1000\nA,2021,1100\nB,2020,900\n")
    methods = [{"method": name} for name in METHODS if name != "rule"]
    tables = {
        "series": {
            "regions": str(tmp_path / "regions.csv"),
            "population": str(tmp_path / "people.csv"),
            "since": {"mpox": dt.date(2022, 5, 20)},
        },
        "calendar": {"monitor_from": dt.date(2021, 1, 4)},
        "stream": {"history_years": 9},
    }
    others = [{"method": "default"}, {"method": "scan"}, {"method": "rule", "cases": 3, "conditions": ["measles"]}]

    async def scenario(stepwise):
        shared = await read_shared_settings(stepwise.database, build_settings({}, tmp_path))
        assert (shared.detector, shared.positions) == (stepwise.settings.detector, stepwise.settings.positions)

    for detectors in (methods, others):
        with_stepwise_worker(valkey.url, scenario, tables | {"detector": detectors})
