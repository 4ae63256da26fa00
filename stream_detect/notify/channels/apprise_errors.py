"""Why Apprise failed. It only says that it did, and logs the rest with addresses in it, so this looks on instead."""

import datetime as dt
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import requests

from stream_detect.notify.channels.base import UndeliveredError, cause_of, refusal


@dataclass
class Witness:
    refused: requests.Response | None = None
    error: BaseException | None = None

    def failure(self, now: dt.datetime) -> UndeliveredError:
        if self.refused is not None:
            return refusal(self.refused.status_code, self.refused.headers.get("Retry-After"), now)
        return UndeliveredError(cause_of(self.error) if self.error else "the service did not accept the message")


_witness: ContextVar[Witness | None] = ContextVar("witness", default=None)


@contextmanager
def watching() -> Iterator[Witness]:
    """What Apprise meets in this thread."""
    _install()
    token = _witness.set(witness := Witness())
    try:
        yield witness
    finally:
        _witness.reset(token)


def _catch_error(_: logging.LogRecord) -> bool:
    """Plugins log while they handle the error. No record gets past."""
    if witness := _witness.get():
        witness.error = sys.exception() or witness.error
    return False


@cache
def _install() -> None:
    logger = logging.getLogger("apprise")
    logger.addFilter(_catch_error)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logging.getLogger("urllib3").setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module="urllib3")
    send = requests.Session.send

    # Plugins call `requests.post` themselves, so there is no session to hang a hook on.
    def watched(session: requests.Session, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        response = send(session, request, **options)
        if (witness := _witness.get()) and not response.ok:
            witness.refused = response
        return response

    requests.Session.send = watched  # type: ignore[method-assign, assignment]
