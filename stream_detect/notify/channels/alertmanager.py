"""A thread as one alert. Its labels never change, since other labels would be another alert, and another page."""

import datetime as dt
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec

from stream_detect.model.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.notify.channels.http import post

_PATH = "/api/v2/alerts"
# Long enough that the forwarder's own outage does not look like the end of an outbreak.
_LIFE = dt.timedelta(days=7)
_LIFE_OF_A_TEST = dt.timedelta(minutes=5)


class Alertmanager:
    def __init__(self, url: str, token: str, route: Route) -> None:
        parts = urlsplit(url)
        self._url = parts._replace(path=parts.path.rstrip("/").removesuffix(_PATH) + _PATH).geturl()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._route = route

    async def send(self, message: Message, now: dt.datetime) -> None:
        await self.send_all([message], now)

    async def send_all(self, messages: Sequence[Message], now: dt.datetime) -> None:
        alerts = [self._alert(message, now) for message in messages]
        await post(self._url, msgspec.json.encode(alerts), self._headers, now)

    def _alert(self, message: Message, now: dt.datetime) -> dict[str, Any]:
        if message.episodes:
            labels = {"alertname": "Outbreak", "condition": message.episodes[0].condition, "severity": message.severity}
        elif message.feed_event:
            labels = {"alertname": "SourceDropped", "source": message.feed_event.source}
        else:
            labels = {"alertname": "RouteTest"}
        life = _LIFE_OF_A_TEST if message.kind == "test" else _LIFE
        return {
            "labels": labels | {"route": self._route.name, "thread": message.thread},
            "annotations": {"summary": message.title, "description": message.text},
            "generatorURL": message.link,
            "startsAt": min(message.time, now),
            "endsAt": now if message.ends else now + life,
        }
