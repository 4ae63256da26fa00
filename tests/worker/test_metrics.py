import re

from stream_detect.config.settings_file import load_settings
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.ranking import Ranking
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.monitor.ranking import MAX_RANKED, rank
from stream_detect.worker.metrics import MAX_CONDITIONS, WorkerMetrics
from stream_detect.worker.outbreak_gauges import MAX_EPISODES, MAX_SOURCES, outbreak_gauges
from tests.monitor.episodes.test_tracker import FIRST, SETTINGS, findings
from tests.support.deployment import ROOT
from tests.support.series import MONDAY


def test_conditions_past_the_cap_share_one_label():
    metrics = WorkerMetrics(load_settings(None))
    metrics.record_closes([], [{"method": "cusum", "condition": f"c{n % 1000}"} for n in range(2000)])
    (family,) = [each for each in metrics.registry.collect() if each.name == "stream_detect_alarms"]
    values = {sample.labels["condition"]: sample.value for sample in family.samples}
    assert (len(values), values["c0"], sum(values.values())) == (MAX_CONDITIONS + 1, 2, 2000)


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
