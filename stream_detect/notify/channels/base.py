"""What every channel does, and how it says that it could not."""

import datetime as dt
import os
import smtplib
import socket
import ssl
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Protocol

from stream_detect.model.message import Message

TIMEOUT_SECONDS = 20


class UndeliveredError(Exception):
    """The cause is in our own words, so it is safe to show."""

    def __init__(self, cause: str, retry_after: float | None = None) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class Channel(Protocol):
    async def send(self, message: Message, now: dt.datetime) -> None:
        """One attempt, which ends by itself and never blocks the loop. Raises UndeliveredError."""


def refusal(status: int, retry_after: str | None, now: dt.datetime) -> UndeliveredError:
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status), "")
    return UndeliveredError(f"it answered {status}{phrase}", _seconds((retry_after or "").strip(), now))


def cause_of(error: BaseException) -> str:
    """Libraries put addresses into their errors, so only the kind of the innermost is used."""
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


def _seconds(retry_after: str, now: dt.datetime) -> float | None:
    """The header is a number of seconds, or a date."""
    try:
        seconds = float(retry_after)
    except ValueError:
        try:
            date = parsedate_to_datetime(retry_after)
        except (ValueError, OverflowError):
            return None
        seconds = (date.replace(tzinfo=date.tzinfo or dt.UTC) - now).total_seconds()
    return seconds if seconds > 0 else None
