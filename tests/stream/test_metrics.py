import re

from stream_detect.feeds.settings_file import load_setup
from stream_detect.model.ranking import Ranking
from stream_detect.stream.metrics import MAX_CONDITIONS, Metrics
from stream_detect.stream.outbreak_gauges import families
from tests.site import ROOT


def test_conditions_past_the_cap_share_one_label():
    metrics = Metrics(load_setup(None))
    metrics.record_closes([], [{"method": "cusum", "condition": f"c{n % 1000}"} for n in range(2000)])
    (family,) = [each for each in metrics.registry.collect() if each.name == "stream_detect_alarms"]
    values = {sample.labels["condition"]: sample.value for sample in family.samples}
    assert (len(values), values["c0"], sum(values.values())) == (MAX_CONDITIONS + 1, 2, 2000)


def test_the_manual_lists_every_metric():
    found = [*Metrics(load_setup(None)).registry.collect(), *families([], Ranking(0, [], []), [])]
    names = {each.name + "_total" * (each.type == "counter") for each in found if each.name.startswith("stream_detect")}
    assert set(re.findall(r"^\| `(stream_detect_\w+)", (ROOT / "docs/operation.md").read_text(), re.MULTILINE)) == names
