"""Posting JSON over HTTP, for the channels `webhook` and `alertmanager`."""

import datetime as dt
from collections.abc import Mapping

import aiohttp

from stream_detect.notify.channels.base import TIMEOUT_SECONDS, UndeliveredError, describe_error, http_date, http_error


async def post_json(url: str, body: bytes, headers: Mapping[str, str], now: dt.datetime) -> dt.datetime | None:
    """Post the body once, and raise UndeliveredError unless the receiver answers with a 2xx status.

    A redirect counts as a failure, because following it would either drop the body or give it to somebody else.

    Returns:
        The time on the receiver's clock, to the second, if its answer gives it.
    """
    headers = {"Content-Type": "application/json", "User-Agent": "stream-detect", **headers}
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_SECONDS), trust_env=True) as session,
            session.post(url, data=body, headers=headers, allow_redirects=False) as response,
        ):
            status, retry_after = response.status, response.headers.get("Retry-After")
            receiver_time = http_date(response.headers.get("Date", ""))
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise UndeliveredError(describe_error(error)) from None
    if not 200 <= status < 300:
        raise http_error(status, retry_after, now)
    return receiver_time
