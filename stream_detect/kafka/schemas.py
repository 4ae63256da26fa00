"""JSON Schemas of the topics and the settings, and an AsyncAPI document, are made here from the records.

`make schemas` writes them, by running `python -m stream_detect.kafka.schemas schemas`.
"""

import json
import operator
import sys
from functools import reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from stream_detect.methods.registry import OPTIONS
from stream_detect.model import topic_names
from stream_detect.model.assessment import Alarm, EarlyAlarm
from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodClosed
from stream_detect.model.report import Rejection, Report
from stream_detect.model.settings.monitor import DefaultDetectors, Settings
from stream_detect.model.topic_names import HISTORY_HEADER

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


class _TopicDescription(NamedTuple):
    record: type
    actions: tuple[str, ...]  # These say whether a worker sends to the topic, receives from it, or both.
    description: str


_TOPICS = {
    topic_names.REPORTS: _TopicDescription(
        Report, ("receive",), "Each message is a case report. Give it its `id` as its key."
    ),
    topic_names.REJECTED: _TopicDescription(
        Rejection, ("send",), "Each message that was not counted is copied here at least once."
    ),
    topic_names.CLOSES: _TopicDescription(
        PeriodClosed, ("send", "receive"), "Each message tells a worker that a period is ready to be assessed."
    ),
    topic_names.ALARMS: _TopicDescription(
        Alarm, ("send",), "Each alarm is published at least once, with its `id` as its key."
    ),
    topic_names.EARLY_ALARMS: _TopicDescription(
        EarlyAlarm, ("send",), "These are the alarms before the close, and what became of them."
    ),
    topic_names.CLUSTERS: _TopicDescription(
        Cluster, ("send",), "Each cluster is published at least once. The topic exists only if a detector is a scan."
    ),
    topic_names.EPISODES: _TopicDescription(
        EpisodeEvent, ("send",), "Each change is published at least once, with the episode's id as its key."
    ),
    topic_names.FEED_EVENTS: _TopicDescription(
        FeedEvent, ("send",), "Each message says that a source's volume has dropped or come back."
    ),
}


def documents() -> dict[str, Any]:
    """Return every document of the folder `schemas`, by the name of its file."""
    records = {f"{topic}.schema.json": _schema(described.record) for topic, described in _TOPICS.items()}
    return records | {"settings.schema.json": _settings_schema(), "asyncapi.json": _asyncapi()}


def _schema(record: type) -> dict[str, Any]:
    definitions = msgspec.json.schema(record)["$defs"]
    top = definitions.pop(record.__name__)
    return {"$schema": _DIALECT, **top, **({"$defs": definitions} if definitions else {})}


def _settings_schema() -> dict[str, Any]:
    schema = _schema(Settings)
    del schema["$defs"]["DetectorSettings"]
    records: dict[str, type[msgspec.Struct]] = {**OPTIONS, "default": DefaultDetectors}
    # Each method calls its record `Options`, so a subclass gives it a name of its own.
    options = [
        msgspec.defstruct(name, [], bases=(record,), namespace={"__doc__": record.__doc__}, tag=name)
        for name, record in records.items()
    ]
    detector = msgspec.json.schema(reduce(operator.or_, options))
    schema["$defs"] |= detector["$defs"]
    schema["properties"]["detector"] = {"type": "array", "items": {"anyOf": detector["anyOf"]}}
    return schema


def _asyncapi() -> dict[str, Any]:
    channels, operations = {}, {}
    for topic, described in _TOPICS.items():
        name = described.record.__name__
        message: dict[str, Any] = {"payload": {"$ref": f"./{topic}.schema.json"}}
        if topic == topic_names.REPORTS:
            meaning = "This marks history. The report's condition raises no alarm up to the period of this date."
            header = {"type": "string", "format": "date", "description": meaning}
            message["headers"] = {"type": "object", "properties": {HISTORY_HEADER: header}}
        channels[name] = {"address": topic, "description": described.description, "messages": {name: message}}
        for action in described.actions:
            operations[f"{action}{name}"] = {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Stream Detect",
            "version": version("stream-detect"),
            "description": "A worker uses these topics. `STREAM_DETECT_PREFIX` goes before each address.",
            "license": {"name": "Apache-2.0"},
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "127.0.0.1:9092", "protocol": "kafka"}},
        "channels": channels,
        "operations": operations,
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for file_name, document in documents().items():
        (folder / file_name).write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
