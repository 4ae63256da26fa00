"""The channel `apprise`, which reaches email, Slack, Teams, PagerDuty and the other services of the Apprise library."""

import asyncio
import datetime as dt
import logging
import threading
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType

from stream_detect.model.responses.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.notify.channels.apprise_internals import install_observers, observe_attempt, uses_http
from stream_detect.notify.channels.base import TIMEOUT_SECONDS, UndeliveredError, describe_error
from stream_detect.notify.channels.markup import as_markdown, disable_markup, fit_text, truncate
from stream_detect.notify.channels.pagers import is_pager, prepare_other_pager, send_to_pager

log = logging.getLogger(__name__)

_MAX_PARTLY_SENT = 1000
_ATTEMPT_TIMEOUT_SECONDS = 6 * TIMEOUT_SECONDS  # One attempt may make several requests, each with its own timeout.
_NOTIFY_TYPES = {"page": NotifyType.FAILURE, "data_quality": NotifyType.WARNING}


class AppriseChannel:
    """Sends messages to one Apprise URL. The constructor raises ValueError if Apprise cannot use the URL."""

    def __init__(self, url: str, route: Route) -> None:
        install_observers()
        self._url = url
        self._route = route
        # For each message that has reached only some of its recipients, this holds those whom it has reached.
        self._partly_sent: dict[str, set[Any]] = {}
        plugin = self._new_plugin()
        self._over_http = uses_http(plugin)
        if type(plugin).__name__ == "NotifyWorkflows" and not plugin.power_automate:
            self._check_teams_address(plugin.host.lower())

    async def send(self, message: Message, now: dt.datetime) -> None:
        reached = self._partly_sent.pop(message.id, set())
        attempt = partial(observe_attempt, partial(self._notify, message), reached, now, over_http=self._over_http)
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
        if is_pager(plugin):
            return send_to_pager(message, plugin, self._route)
        prepare_other_pager(message, plugin, self._route)
        title, body, body_format = _format_for_service(message, plugin)
        notify_type = NotifyType.SUCCESS if message.ends else _NOTIFY_TYPES.get(message.kind, NotifyType.INFO)
        return bool(plugin.notify(title=title, body=body, body_format=body_format, notify_type=notify_type))

    def _check_teams_address(self, host: str) -> None:
        """Check a URL with which Apprise would post to the path that Teams retired in November 2025."""
        advice = "use the whole https:// address that the workflow shows in Teams now"
        if "powerplatform" in host:
            raise ValueError(f"leaves out a part of the workflow's address; {advice}")
        if ".logic.azure." in host:  # A Logic App of one's own still has such an address, so it is not refused.
            log.warning(
                "Route %s: Teams retired addresses of this form in November 2025; %s.", self._route.name, advice
            )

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

    Apprise itself turns plain text into HTML where that is needed.
    """
    if type(plugin).__name__ == "NotifyEmail":
        # Mail programs would decode whatever follows `=?` in a subject.
        return message.title.replace("=?", "= ?"), message.text, NotifyFormat.TEXT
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
