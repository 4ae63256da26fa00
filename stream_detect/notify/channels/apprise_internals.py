"""Everything that the forwarder does to Apprise beyond its public interface, including one patch of `requests`.

Apprise returns only whether a message was sent. The cause of a failure is in its log, as free text that may contain
the address and its password. The response's headers are not passed on at all. So this module does three things:

- It discards Apprise's log records, and notes the exception that was being handled when each was made.
- It wraps `requests.Session.send`, to note the status and the `Retry-After` header of a refusal. Apprise's plugins call
  `requests.post` themselves and accept no session or hook. The wrapper changes no request and no response, and it notes
  nothing outside `observe_attempt`.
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
class _ObservedFailure:
    """What went wrong during one attempt."""

    http_status: int | None = None
    retry_after: str | None = None
    exception: BaseException | None = None


_observed: ContextVar[_ObservedFailure | None] = ContextVar("observed", default=None)


def observe_attempt(notify: Callable[[], bool], reached: set[Any], now: dt.datetime) -> UndeliveredError | None:
    """Make one attempt, and return the cause of its failure, or None if it succeeded. Call this in a new thread.

    Args:
        notify: A function that sends a message with Apprise, and returns whether that worked.
        reached: The recipients who have the message already. Apprise skips them, and adds those whom it reaches.
    """
    _observed.set(observed := _ObservedFailure())
    if tracker := getattr(base, "_delivery_tracker", None):
        tracker.set(reached)
    try:
        if notify():
            return None
    except Exception as error:  # Apprise has over a hundred plugins, and each may raise anything.
        return UndeliveredError(describe_error(error))
    if observed.http_status:
        return http_error(observed.http_status, observed.retry_after, now)
    cause = describe_error(observed.exception) if observed.exception else "the service did not accept the message"
    return UndeliveredError(cause)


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
        if (observed := _observed.get()) and not response.ok:
            observed.http_status, observed.retry_after = response.status_code, response.headers.get("Retry-After")
        return response

    requests.Session.send = send  # type: ignore[method-assign]


def _note_exception_and_discard(_: logging.LogRecord) -> bool:
    if observed := _observed.get():
        observed.exception = sys.exception() or observed.exception
    return False
