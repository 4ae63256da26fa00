"""Everything that the forwarder does to Apprise beyond its public interface, including one patch of `requests`.

Apprise returns only whether a message was sent. The cause of a failure is in its log, as free text that may contain
the address and its password. The response's headers are not passed on at all. So this module does three things:

- It discards Apprise's log records, and notes the exception that was being handled when each was made.
- It wraps `requests.Session.send`, to note whether any request was accepted, and the status and the `Retry-After`
  header of a refusal. Apprise's plugins call `requests.post` themselves and accept no session or hook. The wrapper
  changes no request and no response, and it notes nothing outside `observe_attempt`.
- It sets Apprise's private `_delivery_tracker`, so that a retry skips the recipients who already have the message.

tests/notify/channels/test_apprise_internals.py fails if a new version of Apprise or of `requests` breaks one of these.
"""

import datetime as dt
import logging
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import requests
from apprise.plugins import base

from stream_detect.notify.channels.base import UndeliveredError, describe_error, http_error


@dataclass
class _ObservedAttempt:
    """What happened during one attempt."""

    accepted: bool = False
    http_status: int | None = None
    retry_after: str | None = None
    exception: BaseException | None = None


_observed: ContextVar[_ObservedAttempt | None] = ContextVar("observed", default=None)


def uses_http(plugin: Any) -> bool:
    """Return whether the plugin sends with `requests`, so that `observe_attempt` sees each request that it makes."""
    if type(plugin).__name__ in ("NotifyCUPS", "NotifyNostr"):  # These use `requests` for only some of their work.
        return False
    modules = (
        sys.modules.get(each.__module__) for each in type(plugin).__mro__ if not issubclass(base.NotifyBase, each)
    )
    return any(getattr(module, "requests", None) is requests for module in modules)


def observe_attempt(
    notify: Callable[[], bool], reached: set[Any], now: dt.datetime, *, over_http: bool = False
) -> UndeliveredError | None:
    """Make one attempt, and return the cause of its failure, or None if it succeeded. Call this in a new thread.

    Args:
        notify: A function that sends a message with Apprise, and returns whether that worked.
        reached: The recipients who have the message already. Apprise skips them, and adds those whom it reaches.
        over_http: Whether success needs an accepted HTTP request. Some plugins report success without making one.
    """
    _observed.set(observed := _ObservedAttempt())
    reached_earlier = bool(reached)
    if tracker := getattr(base, "_delivery_tracker", None):
        tracker.set(reached)
    try:
        reported_success = notify()
    except UndeliveredError as error:
        return error
    except Exception as error:  # Apprise has over a hundred plugins, and each may raise anything.
        return UndeliveredError(describe_error(error))
    if reported_success and (observed.accepted or not over_http or (reached_earlier and not observed.http_status)):
        return None
    if observed.http_status:
        return http_error(observed.http_status, observed.retry_after, now)
    if observed.exception:
        return UndeliveredError(describe_error(observed.exception))
    return UndeliveredError(
        "Apprise made no request for the message" if reported_success else "the service did not accept the message"
    )


@cache
def install_observers() -> None:
    """Silence the logs of Apprise and urllib3, and wrap `requests`. Call this before Apprise is given any address."""
    logger = logging.getLogger("apprise")
    logger.addFilter(_note_exception_and_discard)
    logger.setLevel(logging.DEBUG)  # Some plugins log an exception at this level only.
    logger.propagate = False
    logging.getLogger("urllib3").setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="urllib3")
    original_send = requests.Session.send

    def send(*arguments: Any, **options: Any) -> requests.Response:
        response = original_send(*arguments, **options)
        if observed := _observed.get():
            _note_response(observed, response)
        return response

    requests.Session.send = send  # type: ignore[method-assign]


def _note_response(observed: _ObservedAttempt, response: requests.Response) -> None:
    first = next(iter(response.history), response)
    if first.status_code in (301, 302) and first.request.method != response.request.method:
        # `requests` has followed the redirect with a GET, so whoever answered has not seen the message.
        observed.accepted, observed.http_status = False, first.status_code
    elif 200 <= response.status_code < 300:
        observed.accepted = True
    else:
        observed.http_status, observed.retry_after = response.status_code, response.headers.get("Retry-After")


def _note_exception_and_discard(_: logging.LogRecord) -> bool:
    if observed := _observed.get():
        observed.exception = sys.exception() or observed.exception
    return False
