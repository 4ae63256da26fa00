import re

from stream_detect.feeds.settings_file import load_setup
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.ranking import Ranking
from stream_detect.monitor.episodes.book import Book
from stream_detect.monitor.ranking import MAX_RANKED, rank
from stream_detect.stream.metrics import MAX_CONDITIONS, Metrics
from stream_detect.stream.outbreak_gauges import MAX_EPISODES, MAX_SOURCES, families
from tests.monitor.test_episodes import FIRST, SETUP, findings
from tests.series import MONDAY
from tests.site import ROOT


def test_conditions_past_the_cap_share_one_label():
    metrics = Metrics(load_setup(None))
    metrics.record_closes([], [{"method": "cusum", "condition": f"c{n % 1000}"} for n in range(2000)])
    (family,) = [each for each in metrics.registry.collect() if each.name == "stream_detect_alarms"]
    values = {sample.labels["condition"]: sample.value for sample in family.samples}
    assert (len(values), values["c0"], sum(values.values())) == (MAX_CONDITIONS + 1, 2, 2000)


def test_gauges_are_capped_keep_the_gravest_and_leave_the_sums_whole():
    book, counts = Book(SETUP), {f"r{number}": 10 + number for number in range(500)}
    book.close(found := findings(0, counts))
    dropped = [FeedEvent("", "dropped", f"lab{number}", "", MONDAY, 0, 50, "") for number in range(500)]
    gauges = families(list(book.open.values()), rank(found.blocks, FIRST, ()), dropped)
    samples = {family.name.removeprefix("stream_detect_"): family.samples for family in gauges}
    for name, cap in {"episode_excess_cases": MAX_EPISODES, "series_score": MAX_RANKED}.items():
        assert {sample.labels["region"] for sample in samples[name]} == set(list(counts)[-cap:])
    assert len(samples["source_shortfall_cases"]) == MAX_SOURCES
    assert [sum(sample.value for sample in samples[name]) for name in ("episodes", "dropped_sources")] == [500, 500]


def test_the_manual_lists_every_metric():
    found = [*Metrics(load_setup(None)).registry.collect(), *families([], Ranking(0, [], []), [])]
    names = {each.name + "_total" * (each.type == "counter") for each in found if each.name.startswith("stream_detect")}
    assert set(re.findall(r"^\| `(stream_detect_\w+)", (ROOT / "docs/operation.md").read_text(), re.MULTILINE)) == names
