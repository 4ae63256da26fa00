"""Test corrected exports, and history that is loaded into a running monitor."""

import datetime as dt
import json
import re
from collections import Counter

from stream_detect.model.topic_names import EARLY_ALARMS, EPISODES, REPLACE_HEADER
from tests.support.deployment import ROOT, monday, report
from tests.support.servers import wait_for
from tests.support.stepwise_worker import with_stepwise_worker
from tests.web.served import ServedMonitor

REPLACE = [(REPLACE_HEADER, b"true")]


def test_a_corrected_export_is_named_and_then_applied_with_replace(deployment):
    worker, export = deployment.start_worker(), deployment.folder / "measles.csv"

    def send(rows, *options):
        export.write_text("id,date,region,count\n" + "".join(f"{row}\n" for row in rows))
        printed = deployment.command("send", export, *options).stderr
        deployment.wait_until_counted()
        cases = Counter()
        for (_, series_source, _), (count, _) in deployment.ledger.items():
            cases[series_source.series.region] += count
        return printed, +cases, json.loads(deployment.command("status", "--format", "json").stdout)

    first = ["a,2020-01-06,N,1", "b,2020-01-06,N,1", "c,2020-01-07,N,1"]
    corrected = ["a,2020-01-06,S,1", "b,2020-01-06,N,0", "c,2020-01-08,N,1", "d,2020-01-08,W,1"]
    send(first)
    printed, cases, status = send(first)
    assert ("--replace" in printed, status["differing_repeats"]) == (False, 0)

    printed, cases, status = send(corrected)
    assert "2 of them will be dropped" in printed
    assert (cases, status["differing_repeats"]) == ({"N": 3, "W": 1}, 2)
    assert any("send --replace" in advice for advice in status["advice"])
    wait_for(lambda: worker.metric("differing_repeats") == 2 and "send --replace" in worker.log, "the worker to tell")

    for _ in range(2):
        printed, cases, status = send(corrected, "--replace")
        assert (cases, status["differing_repeats"]) == ({"N": 1, "S": 1, "W": 1}, 0)

    export.write_text("date,region\n2020-01-06,N\n")
    assert "no column 'id'" in deployment.command("send", export, "--replace", status=2).stderr


def test_replacing_follows_the_order_of_messages_and_never_undoes_a_later_revision(valkey):
    async def scenario(stepwise):
        def version(count, revision=0):
            return report("a", monday(0), count=count, revision=revision)

        async def after(values, headers=()):
            await stepwise.count(values, headers=headers)
            overview = await stepwise.overview()
            return overview.totals["counted"], overview.differing

        assert await after([version(1), version(2)]) == (1, 1)
        assert await after([b"no report", version(2), version(2), version(3)], REPLACE) == (3, 0)
        assert await after([version(3), version(4), version(5, revision=1), version(1)]) == (4, 0)
        assert await after([version(6)], REPLACE) == (4, 0)

    with_stepwise_worker(valkey.url, scenario)


def test_loaded_history_takes_effect_before_the_next_close(deployment, valkey):
    def table(name, weeks):
        rows = "".join(f"{name},{monday(week)},{8 + week * 7 % 5}\n" for week in weeks)
        (path := deployment.folder / f"{name}-{weeks[0]}.csv").write_text(f"condition,date,count\n{rows}")
        return path

    served = ServedMonitor(valkey, {})
    served.prefix = deployment.environment.prefix
    deployment.start_worker()
    deployment.command("send", table("measles", range(157, 160)))
    deployment.command("close", "--through", monday(159))
    with served.running():
        assert len(served.get("series", condition="measles")["periods"]) == 3
        deployment.command("load", table("measles", range(157)), table("mumps", range(160)))
        day = dt.date.fromisoformat(monday(160))
        deployment.produce(
            [report(f"{name}{n}", day, condition=name) for name in ("measles", "mumps") for n in range(90)]
        )

        def paged():
            return sorted(each["episode"]["condition"] for each in deployment.records(EPISODES) if each["page"])

        wait_for(lambda: paged() == ["measles", "mumps"], "both conditions to page")
        assert len(served.get("series", condition="mumps")["periods"]) == 160
    early = {alarm["id"]: alarm for alarm in deployment.records(EARLY_ALARMS)}

    deployment.command("close", "--through", monday(160))
    final = deployment.alarms()
    assert {key: final[key]["expected"] for key in early} == {key: alarm["expected"] for key, alarm in early.items()}
    assert paged() == ["measles", "mumps"]


def test_the_manuals_way_to_reload_corrected_history_removes_rows_too(deployment, valkey, monkeypatch):
    def export(name, weeks):
        rows = "".join(f"{case},measles,{monday(week)}\n" for case, week in weeks.items())
        (deployment.folder / name).write_text(f"id,condition,date\n{rows}")

    export("old.csv", {"a": 0, "b": 1, "c": 1, "d": 2, "e": 3})
    export("new.csv", {"a": 0, "b": 2, "d": 2, "e": 3})
    served = ServedMonitor(valkey, {})
    served.prefix = deployment.environment.prefix
    deployment.start_worker()
    monkeypatch.chdir(deployment.folder)
    deployment.command("load", "old.csv")
    deployment.command("close", "--through", monday(3))
    with served.running():
        assert served.get("series", condition="measles")["known"] == [1, 2, 1, 1]
        exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/changes.md").read_text(), re.DOTALL)[1], {})
        assert "2 of them replace a report" in deployment.command("load", "--replace", "new.csv", "removed.csv").stderr
        deployment.wait_until_counted()
        assert served.get("series", condition="measles")["known"] == [1, 0, 2, 1]
