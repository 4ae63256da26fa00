"""The interface of a channel, and the error by which a channel says that a message was not delivered."""

import datetime as dt
import os
import smtplib
import socket
import ssl
from email.utils import parsedate_to_datetime
from http.client import responses
from typing import Protocol

from stream_detect.model.responses.message import Message

TIMEOUT_SECONDS = 20


class UndeliveredError(Exception):
    """An attempt to deliver a message has failed. The message will be tried again.

    Args:
        cause: What went wrong. It is logged and printed, so it must not quote an address, a secret or the receiver.
        retry_after: The seconds for which the receiver asked to be left alone, if it did.
    """

    def __init__(self, cause: str, retry_after: float | None = None) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class SkippedError(UndeliveredError):
    """The receiver has no use for this kind of message, so no request was made. It will not be tried again."""


class Channel(Protocol):
    """A way to deliver messages to one receiver. The route's sender takes care of order, retries and metrics."""

    async def send(self, message: Message, now: dt.datetime) -> None:
        """Make one attempt to deliver the message, and raise UndeliveredError if it fails.

        Return only if the receiver has accepted a request. Raise SkippedError for a message that it cannot take.
        The attempt must have a timeout, and must not block the event loop. Any other exception stops the forwarder.
        """


def skip_if_incident_resolved(message: Message) -> None:
    """Raise SkippedError if a verdict has resolved the thread's incident or alert, as opening it again would page."""
    if message.resumed:
        raise SkippedError("a verdict has resolved its incident, and a new one would page again")


def http_error(status: int, retry_after: str | None, now: dt.datetime) -> UndeliveredError:
    """Return the error for an HTTP response with this status and this value of the header `Retry-After`."""
    cause = f"it answered {status} {responses.get(status, '')}".rstrip()
    return UndeliveredError(cause, _retry_after_seconds((retry_after or "").strip(), now))


def http_date(header: str) -> dt.datetime | None:
    """Return the time in an HTTP header, or None if it holds none."""
    try:
        date = parsedate_to_datetime(header)
    except (ValueError, OverflowError):
        return None
    return date.replace(tzinfo=date.tzinfo or dt.UTC)


def describe_error(error: BaseException) -> str:
    """Return the cause of an exception in words that are safe to show.

    Libraries put addresses into their messages, so this uses only the type of the innermost exception that it knows.

    >>> describe_error(TimeoutError("no answer from https://user:password@example.org"))
    'it did not answer in time'
    """
    chain = [error]
    while (inner := chain[-1].__cause__ or chain[-1].__context__) and inner not in chain:
        chain.append(inner)
    return next(filter(None, map(_known_cause, reversed(chain))), f"the attempt failed ({type(error).__name__})")


def _known_cause(error: BaseException) -> str | None:
    match error:
        case ssl.SSLCertVerificationError():
            return "its certificate is not trusted"
        case ssl.SSLError():
            return "TLS failed"
        case socket.gaierror():
            return "its host name is not known"
        case TimeoutError():
            return "it did not answer in time"
        case smtplib.SMTPAuthenticationError():
            return "it refused the user name or password"
        case smtplib.SMTPRecipientsRefused():
            return "it refused a recipient"
        case smtplib.SMTPResponseException():
            return f"it answered {error.smtp_code}"
        case OSError(errno=int(number)) if number > 0:
            return os.strerror(number).lower()
    return None


def _retry_after_seconds(retry_after: str, now: dt.datetime) -> float | None:
    """Return the seconds to wait, or None if the header gives no time in the future. It is a number or a date."""
    try:
        seconds = float(retry_after)
    except ValueError:
        seconds = ((http_date(retry_after) or now) - now).total_seconds()
    return seconds if seconds > 0 else None
