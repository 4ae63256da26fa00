"""Decide who has sent a request to the review app, and whether they may read the monitor's data or change them.

A token travels in a header and never in a cookie, so another website cannot make a browser send it. A proxy's cookie
does travel with another website's requests, so a change from another website is always refused.
"""

import hmac
import ipaddress
import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from stream_detect.config.environment import Variables, read_secret, read_variable
from stream_detect.model.errors import InputError, quote
from stream_detect.model.responses.people import Identity
from stream_detect.web.proxy_sign_on import ProxySignOn

if TYPE_CHECKING:
    from multidict import MultiMapping

    from stream_detect.store.tokens import NamedToken

TOKEN_VARIABLE = "STREAM_DETECT_REVIEW_TOKEN"

FindToken = Callable[[str], Awaitable["NamedToken | None"]]

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


class RefusedError(Exception):
    """A request is refused with this HTTP status and explanation."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Access:
    """The rules of access for one run of `serve`.

    Attributes:
        token: The shared token, with which anybody may respond under a name that they type. Unless the operator has
            set it, it is made for this run.
        needs_sign_in: Whether only people who have signed in may read. Otherwise, anybody on this machine may.
        proxy: The reverse proxy that signs people in, if there is one.
    """

    token: str = field(repr=False)
    needs_sign_in: bool
    proxy: ProxySignOn | None = None

    @classmethod
    def of(cls, host: str, variables: Variables = None, *, sign_in: bool = False) -> "Access":
        """Return the rules for a server that listens on `host`. On any host other than loopback, people must sign in.

        They must do so if there is a shared token or a proxy, or if `sign_in` is true.
        """
        proxy = ProxySignOn.read(variables)
        if read_variable(TOKEN_VARIABLE, variables):
            requirement = "a token of 16 to 512 ASCII characters, with no space"
            return cls(read_secret(TOKEN_VARIABLE, variables, r"[!-~]{16,512}", requirement), True, proxy)
        if not (sign_in or proxy or _is_loopback(host)):
            raise InputError(
                f"--host: {quote(host)} is not a loopback address, so it needs a token. Give --sign-in to use named "
                f"tokens, or set {TOKEN_VARIABLE}, for instance to the output of `openssl rand -hex 24`."
            )
        return cls(secrets.token_urlsafe(24), sign_in or proxy is not None, proxy)

    def check_origin(self, headers: Mapping[str, str], *, changes: bool) -> None:
        """Raise `RefusedError` if a request comes from where it may not, whoever has sent it."""
        # If another website points its name at this machine (DNS rebinding), a browser lets it read our answers.
        if not self.needs_sign_in and not _is_loopback(_host_name(headers.get("Host", ""))):
            raise RefusedError(403, f"without {TOKEN_VARIABLE}, this server answers only to a loopback address")
        if not self.needs_sign_in and any(name in headers for name in _PROXY_HEADERS):
            raise RefusedError(403, f"without {TOKEN_VARIABLE}, this server does not answer through a proxy")
        if changes and _is_cross_site(headers):
            raise RefusedError(403, "another site may not make changes")

    async def admit(
        self, headers: "MultiMapping[str]", peer: str | None, find_token: FindToken, *, changes: bool
    ) -> Identity:
        """Return who has sent a request for the monitor's data, or raise `RefusedError`.

        Args:
            headers: The HTTP headers of the request.
            peer: The IP address at the other end of the connection.
            find_token: Returns the record of a named token. It is asked each time, so a revocation holds at once.
            changes: Whether the request would change the data.
        """
        identity = self.proxy.identify(headers, peer) if self.proxy else None
        scheme, _, token = headers.get("Authorization", "").partition(" ")
        shows_token = scheme.lower() == "bearer"
        if identity is None and shows_token:
            identity = await self._holder_of(token.strip(), find_token)
        if identity is None:
            if not (changes or self.needs_sign_in):
                return Identity(None, "reader", None)
            reason = "the token is wrong" if shows_token else "this needs the token, as `Authorization: Bearer TOKEN`"
            raise RefusedError(401, reason)
        if changes and identity.role != "responder":
            raise RefusedError(403, "a reader may not make changes")
        return identity

    async def _holder_of(self, token: str, find_token: FindToken) -> Identity | None:
        if hmac.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return Identity(None, "responder", "shared_token")
        if (named := await find_token(token)) is None:
            return None
        if named.revoked:
            raise RefusedError(401, "the token has been revoked")
        return Identity(named.name, named.role, "named_token")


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
