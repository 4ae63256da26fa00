"""docs/forwarding.md must show what the code does."""

import datetime as dt
import re
import tomllib

from stream_detect.api import replay_rows
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import ReportReader
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.state import MessageThread
from stream_detect.notify.templates import MessageTemplates
from tests.notify.scenarios import NOW, REVIEW
from tests.support.deployment import NEWPORT, ROOT

MANUAL = (ROOT / "docs/forwarding.md").read_text()


def code_blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE)


def test_the_sample_routes_are_valid():
    samples = code_blocks("toml")
    assert samples
    for sample in samples:
        assert len(build_settings(tomllib.loads(sample), ROOT).forward.route) == sample.count("[[")


def test_the_sample_page_is_the_real_one_for_the_newport_outbreak():
    tables = tomllib.loads(code_blocks("toml")[0]) | {"series": {"regions": "german_states.csv"}}
    settings = build_settings(tables, NEWPORT.parent).monitoring_from(dt.date(2011, 10, 3))
    rows, episodes = ReportReader(settings, NOW.date()).read_files([NEWPORT]), ReplayedEpisodes(settings)
    for period, assessments in replay_rows(rows, settings, dt.date(2011, 11, 7), NOW).closes():
        episodes.add(assessments, period)
    (episode,) = [record.episode(settings.calendar) for record in episodes.records]
    page = MessageTemplates(settings.forward.route[0], settings, REVIEW).page(episode, MessageThread("thread", NOW))
    assert episode.paged == episode.last_alarm
    assert [block for block in code_blocks("text") if "Possible outbreak" in block] == [
        f"{page.title}\n\n{page.text}\n"
    ]


def test_the_manual_lists_every_metric():
    families = [each for each in ForwarderMetrics(["a"]).registry.collect() if each.name.startswith("stream_detect")]
    names = {each.name + "_total" * (each.type == "counter") for each in families}
    assert set(re.findall(r"^\| `(stream_detect_\w+)", MANUAL, re.MULTILINE)) == names
