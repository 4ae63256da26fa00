"""Email, Slack, Teams, PagerDuty and the rest, through Apprise."""

import asyncio
import datetime as dt
import threading
from concurrent.futures import Future
from functools import partial
from typing import Any

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType
from apprise.plugins import base

from stream_detect.model.message import Message
from stream_detect.notify.channels.apprise_errors import watching
from stream_detect.notify.channels.base import TIMEOUT_SECONDS, UndeliveredError, cause_of
from stream_detect.notify.channels.markup import as_markdown, fitted, inert, shortened

_PARTLY_SENT_KEPT = 1000
_LONGEST_ATTEMPT = 6 * TIMEOUT_SECONDS  # it may be many requests, each with Apprise's own timeouts


class Service:
    def __init__(self, url: str) -> None:
        """Raises ValueError if Apprise cannot use the URL."""
        self._url = url
        self._reached: dict[str, set[Any]] = {}  # by message: the recipients that have it, where others do not
        with watching():
            self._plugin()

    async def send(self, message: Message, now: dt.datetime) -> None:
        reached = self._reached.pop(message.id, set())
        # Not in a shared pool, which dead services could fill, and which would be waited for at exit.
        outcome: Future[UndeliveredError | None] = Future()
        outcome.set_running_or_notify_cancel()
        attempt = partial(self._attempt, message, reached, now)
        threading.Thread(target=lambda: outcome.set_result(attempt()), daemon=True).start()
        try:
            failure = await asyncio.wait_for(asyncio.wrap_future(outcome), _LONGEST_ATTEMPT)
        except TimeoutError as error:
            failure = UndeliveredError(cause_of(error))
        if failure:
            if reached:
                self._reached = dict([*self._reached.items(), (message.id, reached)][-_PARTLY_SENT_KEPT:])
            raise failure

    def _plugin(self) -> Any:
        # With no image, a message makes no reader fetch one from Apprise's site.
        asset = AppriseAsset(
            app_id="Stream Detect", app_desc="Stream Detect", app_url="", image_url_mask="", image_url_logo=""
        )
        try:
            plugin = Apprise.instantiate(self._url, asset=asset)
        except Exception:  # its message may quote the URL
            plugin = None
        if plugin is None:
            raise ValueError("is not a URL that Apprise can use, such as mailtos://user:password@host?to=address")
        return plugin

    def _attempt(self, message: Message, reached: set[Any], now: dt.datetime) -> UndeliveredError | None:
        # Apprise skips the recipients in this set, and adds those that it reaches.
        if tracker := getattr(base, "_delivery_tracker", None):
            tracker.set(reached)
        with watching() as witness:
            try:
                plugin = self._plugin()
                title, body, form = _laid_out(message, plugin)
                sent = plugin.notify(title=title, body=body, body_format=form, notify_type=_type(message))
            except Exception as error:  # of any of a hundred plugins
                return UndeliveredError(cause_of(error))
        return None if sent else witness.failure(now)


def _type(message: Message) -> NotifyType:
    if message.ends:
        return NotifyType.SUCCESS
    if message.kind == "page":
        return NotifyType.FAILURE
    return NotifyType.WARNING if message.kind == "data_quality" else NotifyType.INFO


def _laid_out(message: Message, plugin: Any) -> tuple[str, str, NotifyFormat]:
    """Apprise turns plain text into HTML for the services that need that."""
    service = type(plugin).__name__
    if service == "NotifyEmail":
        # Mail readers would decode what follows `=?` in a subject.
        return message.title.replace("=?", "= ?"), message.text, NotifyFormat.TEXT
    if service == "NotifyPagerDuty":
        plugin.dedup, plugin.action = message.thread, "resolve" if message.ends else "trigger"
        plugin.click, plugin.details = message.link, plugin.details | {"description": message.text}
        return "", inert(message.title), NotifyFormat.TEXT
    title, room = message.title, plugin.body_maxlen
    if plugin.title_maxlen <= 0:  # Apprise puts it before the body, as in a text message
        title = shortened(title, room - len(message.link) - 2)
        room -= len(title) + 2
    else:
        title = shortened(title, plugin.title_maxlen)
    body = inert(fitted(message, room))
    if plugin.resolve_format(NotifyFormat.TEXT) == NotifyFormat.MARKDOWN:
        return inert(title), as_markdown(body), NotifyFormat.MARKDOWN
    return inert(title), body, NotifyFormat.TEXT
