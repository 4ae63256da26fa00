import json
import re
import subprocess

from deploy.grafana.generate import counted_in_a_day
from stream_detect.config.settings_file import load_settings
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.findings.ranking import Ranking
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.monitor.ranking import MAX_RANKED, rank
from stream_detect.store.overview import DetectorOutcome, LastClose
from stream_detect.worker.metrics import MAX_CONDITIONS, WorkerMetrics
from stream_detect.worker.outbreak_gauges import MAX_EPISODES, MAX_SOURCES, outbreak_gauges
from tests.monitor.episodes.test_tracker import FIRST, SETTINGS, findings
from tests.support.deployment import ROOT, monday, weekly_reports
from tests.support.series import MONDAY
from tests.support.servers import require
from tests.support.stepwise_worker import with_stepwise_worker


def test_conditions_past_the_cap_share_one_label():
    metrics = WorkerMetrics(load_settings(None))
    metrics.record_closes([], [{"method": "cusum", "condition": f"c{n % 1000}"} for n in range(2000)])
    (family,) = [each for each in metrics.registry.collect() if each.name == "stream_detect_alarms"]
    values = {sample.labels["condition"]: sample.value for sample in family.samples}
    assert (len(values), values["c0"], sum(values.values())) == (MAX_CONDITIONS + 1, 2, 2000)


def counter_values(metrics, name, *labels):
    (family,) = [each for each in metrics.registry.collect() if each.name == f"stream_detect_{name}"]
    return {tuple(sample.labels[label] for label in labels): sample.value for sample in family.samples}


def test_counters_are_shown_at_zero_before_they_count():
    metrics = WorkerMetrics(settings := load_settings(None))
    always = {options.label for options in settings.detector if not options.runs_where_needed}
    metrics.add_conditions(["measles"])
    assert counter_values(metrics, "alarms", "method", "condition") == {(method, "measles"): 0 for method in always}
    assert {method for (method,) in counter_values(metrics, "assessments", "method")} == always
    metrics.record_closes([(LastClose(1, [DetectorOutcome("mem", 1, 0, 0, None)]), 0.1)], [])
    assert counter_values(metrics, "alarms", "method", "condition")["mem", "measles"] == 0
    changes = ("opened", "escalated", "confirmed", "withdrawn", "merged", "resolved")
    assert counter_values(metrics, "episode_events", "change") == {(change,): 0 for change in changes}


def test_the_dashboard_counts_the_alarms_with_which_a_series_begins(tmp_path):
    require("promtool")
    hourly = {"old": "7x40 9x7", "interrupted": "7x22 _x3 7x21", "from_zero": "_x30 0x5 3x11", "new": "_x30 4x5 5x11"}
    expected = {"old": 2, "interrupted": 0, "from_zero": 3, "new": 5}
    test = {
        "interval": "1h",
        "input_series": [{"series": f'alarms{{condition="{name}"}}', "values": each} for name, each in hourly.items()],
        "promql_expr_test": [
            {
                "expr": f"round({counted_in_a_day('alarms')})",
                "eval_time": "48h",
                "exp_samples": [{"labels": f'{{condition="{name}"}}', "value": n} for name, n in expected.items()],
            }
        ],
    }
    (path := tmp_path / "test.yml").write_text(json.dumps({"tests": [test]}))
    done = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_gauges_are_capped_keep_the_gravest_and_leave_the_sums_whole():
    tracker, counts = EpisodeTracker(SETTINGS), {f"r{number}": 10 + number for number in range(500)}
    tracker.add_closed_period(found := findings(0, counts))
    dropped = [FeedEvent("", "dropped", f"lab{number}", "", MONDAY, 0, 50, "") for number in range(500)]
    gauges = outbreak_gauges(list(tracker.open.values()), rank(found.blocks, FIRST, ()), dropped)
    samples = {family.name.removeprefix("stream_detect_"): family.samples for family in gauges}
    for name, cap in {"episode_excess_cases": MAX_EPISODES, "series_score": MAX_RANKED}.items():
        assert {sample.labels["region"] for sample in samples[name]} == set(list(counts)[-cap:])
    assert len(samples["source_shortfall_cases"]) == MAX_SOURCES
    assert [sum(sample.value for sample in samples[name]) for name in ("episodes", "dropped_sources")] == [500, 500]


def test_the_manual_lists_every_metric():
    found = [*WorkerMetrics(load_settings(None)).registry.collect(), *outbreak_gauges([], Ranking(0, [], []), [])]
    names = {each.name + "_total" * (each.type == "counter") for each in found if each.name.startswith("stream_detect")}
    assert set(re.findall(r"^\| `(stream_detect_\w+)", (ROOT / "docs/operation.md").read_text(), re.MULTILINE)) == names


def test_a_worker_shows_a_conditions_alarms_at_zero_before_the_first(valkey):
    async def scenario(stepwise):
        await stepwise.count(weekly_reports(3, ["measles"]))
        await stepwise.close(monday(2))
        stepwise.restart()
        await stepwise.close(monday(2))
        return counter_values(stepwise.assess_agent._metrics, "alarms", "method", "condition")

    assert with_stepwise_worker(valkey.url, scenario, {"detector": [{"method": "ears"}]}) == {("ears", "measles"): 0}
