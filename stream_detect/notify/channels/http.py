"""Posting JSON."""

import datetime as dt
from collections.abc import Mapping

import aiohttp

from stream_detect.notify.channels.base import TIMEOUT_SECONDS, UndeliveredError, cause_of, refusal


async def post(url: str, body: bytes, headers: Mapping[str, str], now: dt.datetime) -> None:
    """A redirect is a failure: following it would drop the body, or hand it to someone else."""
    headers = {"Content-Type": "application/json", "User-Agent": "stream-detect", **headers}
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_SECONDS), trust_env=True) as session,
            session.post(url, data=body, headers=headers, allow_redirects=False) as response,
        ):
            status, retry_after = response.status, response.headers.get("Retry-After")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise UndeliveredError(cause_of(error)) from None
    if not 200 <= status < 300:
        raise refusal(status, retry_after, now)
