"""Who may read, and who may change.

The token travels in a header and never in a cookie, so no other site's page can make a browser send it.
"""

import hmac
import ipaddress
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

from stream_detect.model.errors import InputError, quote

TOKEN_VARIABLE = "STREAM_DETECT_REVIEW_TOKEN"

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


class Refusal(NamedTuple):
    status: int
    reason: str


@dataclass(frozen=True)
class Access:
    token: str = field(repr=False)
    given: bool  # if not, it was made for this run, and anybody on this machine may read

    @classmethod
    def of(cls, host: str, variables: Mapping[str, str]) -> "Access":
        """For a server that is to listen on the host."""
        if token := variables.get(TOKEN_VARIABLE, "").strip():
            if not re.fullmatch(r"[!-~]{16,512}", token):
                raise InputError(f"{TOKEN_VARIABLE} must be 16 to 512 ASCII characters, with no space")
            return cls(token, given=True)
        if not _is_loopback(host):
            raise InputError(
                f"--host: {quote(host)} is not a loopback address, so it needs a token. "
                f"Set {TOKEN_VARIABLE}, for instance to the output of `openssl rand -hex 24`."
            )
        return cls(secrets.token_urlsafe(24), given=False)

    def refusal(self, headers: Mapping[str, str], *, reads: bool, changes: bool) -> Refusal | None:
        """Of a request that reads the monitor's data, changes them, or does neither."""
        # Another site's name that has been pointed at this machine would have the browser's trust.
        if not self.given and not _is_loopback(_host_name(headers.get("Host", ""))):
            return Refusal(403, f"without {TOKEN_VARIABLE}, this server answers only to a loopback address")
        if not self.given and any(name in headers for name in _PROXY_HEADERS):
            return Refusal(403, f"without {TOKEN_VARIABLE}, this server does not answer through a proxy")
        if changes and _is_cross_site(headers):
            return Refusal(403, "another site may not make changes")
        if changes or (reads and self.given):
            scheme, _, shown = headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer":
                return Refusal(401, "this needs the token, as `Authorization: Bearer TOKEN`")
            if not hmac.compare_digest(shown.strip().encode(errors="replace"), self.token.encode()):
                return Refusal(401, "the token is wrong")
        return None


def _is_cross_site(headers: Mapping[str, str]) -> bool:
    """A program that is no browser sends neither header."""
    if site := headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    return "Origin" in headers and headers["Origin"].partition("://")[2].lower() != headers.get("Host", "").lower()


def _host_name(authority: str) -> str:
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


def _is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
