"""The channel `alertmanager`, which turns each thread of messages into one alert of Prometheus's Alertmanager."""

import datetime as dt
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec

from stream_detect.model.responses.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.notify.channels.base import skip_if_incident_resolved
from stream_detect.notify.channels.http import post_json

_ALERTS_PATH = "/api/v2/alerts"
# An alert lasts so long that an outage of the forwarder does not look like the end of an outbreak.
_ALERT_LIFETIME = dt.timedelta(days=7)
_TEST_ALERT_LIFETIME = dt.timedelta(minutes=5)
# Alertmanager resolves an alert only if the new end has already passed on its own clock. Otherwise it keeps the later
# of the two ends. So an end is dated back by more than the two clocks are allowed to differ.
_MAX_CLOCK_DIFFERENCE = dt.timedelta(seconds=30)
_END_DATED_BACK = 2 * _MAX_CLOCK_DIFFERENCE


class Alertmanager:
    """Posts alerts to one Alertmanager.

    An alert's labels never change, because Alertmanager would take other labels for a new alert and page again.

    Args:
        url: Alertmanager's base URL, with or without `/api/v2/alerts`.
        token: A bearer token, or "" if none is needed.
    """

    def __init__(self, url: str, token: str, route: Route) -> None:
        parts = urlsplit(url)
        self._url = parts._replace(path=parts.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH).geturl()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._route = route
        self._clock_offset = dt.timedelta()  # This is how far Alertmanager's clock is known to be ahead of ours.

    async def send(self, message: Message, now: dt.datetime) -> None:
        skip_if_incident_resolved(message)
        await self.send_all([message], now)

    async def send_all(self, messages: Sequence[Message], now: dt.datetime) -> None:
        """Create, renew or resolve the alert of each message.

        If the answer shows that Alertmanager's clock differs much from ours, they are sent again with its time.
        """
        its_time = await self._post(messages, now)
        if its_time and abs(its_time - now - self._clock_offset) > _MAX_CLOCK_DIFFERENCE:
            self._clock_offset = its_time - now
            await self._post(messages, now)

    async def _post(self, messages: Sequence[Message], now: dt.datetime) -> dt.datetime | None:
        alerts = [self._alert(message, now + self._clock_offset) for message in messages]
        return await post_json(self._url, msgspec.json.encode(alerts), self._headers, now)

    def _alert(self, message: Message, now: dt.datetime) -> dict[str, Any]:
        if message.episodes:
            labels = {"alertname": "Outbreak", "condition": message.episodes[0].condition, "severity": message.severity}
        elif message.feed_event:
            labels = {"alertname": "SourceDropped", "source": message.feed_event.source}
        else:
            labels = {"alertname": "RouteTest"}
        lifetime = _TEST_ALERT_LIFETIME if message.kind == "test" else _ALERT_LIFETIME
        ends = now - _END_DATED_BACK if message.ends else now + lifetime
        return {
            "labels": labels | {"route": self._route.name, "thread": message.thread},
            "annotations": {"summary": message.title, "description": message.text},
            "generatorURL": message.link,
            "startsAt": min(message.time, now, ends),
            "endsAt": ends,
        }
