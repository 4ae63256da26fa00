"""JSON Schemas of the topics and the settings, and an AsyncAPI document, all from the records.

python -m stream_detect.kafka.schemas FOLDER
"""

import json
import operator
import sys
from functools import reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from stream_detect.methods.registry import METHODS
from stream_detect.model import topic_names
from stream_detect.model.assessment import Alarm, EarlyAlarm
from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodClosed
from stream_detect.model.report import Rejection, Report
from stream_detect.model.settings.monitor import Settings
from stream_detect.model.topic_names import HISTORY_HEADER

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


class _Channel(NamedTuple):
    record: type
    actions: tuple[str, ...]  # a worker's
    description: str


_CHANNELS = {
    topic_names.REPORTS: _Channel(Report, ("receive",), "Case reports. Key them by `id`."),
    topic_names.REJECTED: _Channel(Rejection, ("send",), "Messages that were not counted, each at least once."),
    topic_names.CLOSES: _Channel(PeriodClosed, ("send", "receive"), "Sealed periods, shared out among the workers."),
    topic_names.ALARMS: _Channel(Alarm, ("send",), "Alarms, each at least once, keyed by `id`."),
    topic_names.EARLY_ALARMS: _Channel(EarlyAlarm, ("send",), "Alarms before the close, and what became of them."),
    topic_names.EPISODES: _Channel(
        EpisodeEvent, ("send",), "Changes to episodes, each at least once, keyed by episode."
    ),
    topic_names.FEED_EVENTS: _Channel(FeedEvent, ("send",), "Sources whose volume has dropped or come back."),
}


def documents() -> dict[str, Any]:
    """By file name."""
    records = {f"{topic}.schema.json": _schema(channel.record) for topic, channel in _CHANNELS.items()}
    return records | {"settings.schema.json": _settings_schema(), "asyncapi.json": _asyncapi()}


def _schema(record: type) -> dict[str, Any]:
    definitions = msgspec.json.schema(record)["$defs"]
    top = definitions.pop(record.__name__)
    return {"$schema": _DIALECT, **top, **({"$defs": definitions} if definitions else {})}


def _settings_schema() -> dict[str, Any]:
    schema = _schema(Settings)
    del schema["$defs"]["DetectorSettings"]
    # Each method calls its record `Options`, so a subclass gives it a name of its own.
    options = [
        msgspec.defstruct(name, [], bases=(method.Options,), namespace={"__doc__": method.Options.__doc__}, tag=name)
        for name, method in METHODS.items()
    ]
    detector = msgspec.json.schema(reduce(operator.or_, options))
    schema["$defs"] |= detector["$defs"]
    schema["properties"]["detector"] = {"type": "array", "items": {"anyOf": detector["anyOf"]}}
    return schema


def _asyncapi() -> dict[str, Any]:
    channels, operations = {}, {}
    for topic, channel in _CHANNELS.items():
        name = channel.record.__name__
        message: dict[str, Any] = {"payload": {"$ref": f"./{topic}.schema.json"}}
        if topic == topic_names.REPORTS:
            meaning = "Marks history: the report's condition raises no alarm up to the period that holds this date."
            header = {"type": "string", "format": "date", "description": meaning}
            message["headers"] = {"type": "object", "properties": {HISTORY_HEADER: header}}
        channels[name] = {"address": topic, "description": channel.description, "messages": {name: message}}
        for action in channel.actions:
            operations[f"{action}{name}"] = {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Stream Detect",
            "version": version("stream-detect"),
            "description": "A worker's topics. `STREAM_DETECT_PREFIX` goes before each address.",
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
