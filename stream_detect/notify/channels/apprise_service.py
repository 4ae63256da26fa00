"""The channel `apprise`, which reaches email, Slack, Teams, PagerDuty and the other services of the Apprise library."""

import asyncio
import datetime as dt
import threading
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType

from stream_detect.model.message import Message
from stream_detect.notify.channels.apprise_internals import install_observers, observe_attempt
from stream_detect.notify.channels.base import TIMEOUT_SECONDS, UndeliveredError, describe_error
from stream_detect.notify.channels.markup import as_markdown, disable_markup, fit_text, truncate

_MAX_PARTLY_SENT = 1000
_ATTEMPT_TIMEOUT_SECONDS = 6 * TIMEOUT_SECONDS  # One attempt may make several requests, each with its own timeout.
_NOTIFY_TYPES = {"page": NotifyType.FAILURE, "data_quality": NotifyType.WARNING}


class AppriseChannel:
    """Sends messages to one Apprise URL. The constructor raises ValueError if Apprise cannot use the URL."""

    def __init__(self, url: str) -> None:
        install_observers()
        self._url = url
        # For each message that has reached only some of its recipients, this holds those whom it has reached.
        self._partly_sent: dict[str, set[Any]] = {}
        self._new_plugin()

    async def send(self, message: Message, now: dt.datetime) -> None:
        reached = self._partly_sent.pop(message.id, set())
        attempt = partial(observe_attempt, partial(self._notify, message), reached, now)
        # Each attempt has its own thread. Dead services could fill a shared pool, and Python waits for a pool at exit.
        result: Future[UndeliveredError | None] = Future()
        result.set_running_or_notify_cancel()
        threading.Thread(target=lambda: result.set_result(attempt()), daemon=True).start()
        try:
            failure = await asyncio.wait_for(asyncio.wrap_future(result), _ATTEMPT_TIMEOUT_SECONDS)
        except TimeoutError as error:
            failure = UndeliveredError(describe_error(error))
        if failure:
            if reached:
                self._partly_sent = dict([*self._partly_sent.items(), (message.id, reached)][-_MAX_PARTLY_SENT:])
            raise failure

    def _notify(self, message: Message) -> bool:
        plugin = self._new_plugin()
        title, body, body_format = _format_for_service(message, plugin)
        notify_type = NotifyType.SUCCESS if message.ends else _NOTIFY_TYPES.get(message.kind, NotifyType.INFO)
        return bool(plugin.notify(title=title, body=body, body_format=body_format, notify_type=notify_type))

    def _new_plugin(self) -> Any:
        # The image addresses are empty, so that no reader's program fetches an image from Apprise's web site.
        asset = AppriseAsset(
            app_id="Stream Detect", app_desc="Stream Detect", app_url="", image_url_mask="", image_url_logo=""
        )
        with suppress(Exception):  # The exception's message may quote the URL.
            if (plugin := Apprise.instantiate(self._url, asset=asset)) is not None:
                return plugin
        raise ValueError("is not a URL that Apprise can use, such as mailtos://user:password@host?to=address")


def _format_for_service(message: Message, plugin: Any) -> tuple[str, str, NotifyFormat]:
    """Return the title, the body and the body's format, as the plugin's service needs them.

    Apprise itself turns plain text into HTML where that is needed. For PagerDuty this also sets the plugin's options,
    so that one thread is one incident.
    """
    service = type(plugin).__name__
    if service == "NotifyEmail":
        # Mail programs would decode whatever follows `=?` in a subject.
        return message.title.replace("=?", "= ?"), message.text, NotifyFormat.TEXT
    if service == "NotifyPagerDuty":
        plugin.dedup, plugin.action = message.thread, "resolve" if message.ends else "trigger"
        plugin.click, plugin.details = message.link, plugin.details | {"description": message.text}
        return "", disable_markup(message.title), NotifyFormat.TEXT
    max_body_length = plugin.body_maxlen
    if plugin.title_maxlen <= 0:  # The service has no titles, so Apprise puts the title and a line break in the body.
        title = truncate(message.title, max_body_length - len(message.link) - 2)
        max_body_length -= len(title) + 2
    else:
        title = truncate(message.title, plugin.title_maxlen)
    body = disable_markup(fit_text(message, max_body_length))
    if plugin.resolve_format(NotifyFormat.TEXT) == NotifyFormat.MARKDOWN:
        return disable_markup(title), as_markdown(body), NotifyFormat.MARKDOWN
    return disable_markup(title), body, NotifyFormat.TEXT
