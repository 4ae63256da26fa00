"""Decide who may read the monitor's data in the review app, and who may change them.

The token travels in a header and never in a cookie, so another website cannot make a browser send it.
"""

import hmac
import ipaddress
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

from stream_detect.config.environment import Variables, read_secret, read_variable
from stream_detect.model.errors import InputError, quote

TOKEN_VARIABLE = "STREAM_DETECT_REVIEW_TOKEN"

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


class Refusal(NamedTuple):
    """The HTTP status and the explanation with which a request is refused."""

    status: int
    reason: str


@dataclass(frozen=True)
class Access:
    """The rules of access for one run of `serve`.

    Attributes:
        token: The bearer token that every change needs.
        given: Whether the operator set the token, in which case reading needs it too. Otherwise, the token was made
            for this run, and anybody on this machine may read.
    """

    token: str = field(repr=False)
    given: bool

    @classmethod
    def of(cls, host: str, variables: Variables = None) -> "Access":
        """Return the rules for a server that listens on `host`. Any host other than loopback needs a token."""
        if read_variable(TOKEN_VARIABLE, variables):
            requirement = "a token of 16 to 512 ASCII characters, with no space"
            return cls(read_secret(TOKEN_VARIABLE, variables, r"[!-~]{16,512}", requirement), given=True)
        if not _is_loopback(host):
            raise InputError(
                f"--host: {quote(host)} is not a loopback address, so it needs a token. "
                f"Set {TOKEN_VARIABLE}, for instance to the output of `openssl rand -hex 24`."
            )
        return cls(secrets.token_urlsafe(24), given=False)

    def refusal(self, headers: Mapping[str, str], *, reads: bool, changes: bool) -> Refusal | None:
        """Return why a request must be refused, or None if it may go on.

        Args:
            headers: The HTTP headers of the request.
            reads: Whether the answer would show the monitor's data.
            changes: Whether the request would change them.
        """
        # If another website points its name at this machine (DNS rebinding), a browser lets it read our answers.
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
    """Tell whether a browser sent the request for another website. Other programs send neither header."""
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
