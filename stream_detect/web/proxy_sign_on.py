"""Take a person's name from a reverse proxy that has signed them in, such as oauth2-proxy.

Anybody can write a header, so the name counts only on a connection from the proxy's own address. That address is the
one of the socket, and never one from a header such as `X-Forwarded-For`.
"""

import base64
import hmac
import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import TYPE_CHECKING

from stream_detect.config.environment import Variables, read_secret, read_variable
from stream_detect.model.errors import InputError, quote
from stream_detect.model.responses.people import Identity, is_valid_name

if TYPE_CHECKING:
    from multidict import MultiMapping

PROXY_VARIABLE = "STREAM_DETECT_REVIEW_PROXY"

_SECRET_VARIABLE = "STREAM_DETECT_REVIEW_PROXY_SECRET"
_RESPONDERS_VARIABLE = "STREAM_DETECT_REVIEW_RESPONDERS"
_SECRET_HEADER = "X-Proxy-Secret"
_GROUP = "group:"
_LOOPBACK = (ip_network("127.0.0.0/8"), ip_network("::1"))


@dataclass(frozen=True)
class ProxySignOn:
    """The proxy that is trusted to name people, and the people who may respond.

    Attributes:
        networks: The addresses from which the proxy connects.
        secret: If this is not empty, the proxy must also show it.
        responders: Names, groups as `group:NAME`, or `*` for everybody. Anybody else is a reader.
    """

    networks: tuple[IPv4Network | IPv6Network, ...]
    secret: str = field(repr=False)
    name_header: str
    groups_header: str
    responders: frozenset[str]

    @classmethod
    def read(cls, variables: Variables = None) -> "ProxySignOn | None":
        """Return what the environment variables say, or None if they name no proxy."""
        if not (addresses := read_variable(PROXY_VARIABLE, variables)):
            return None
        networks = tuple(_parse_network(each.strip()) for each in addresses.split(","))
        secret = ""
        if read_variable(_SECRET_VARIABLE, variables):
            secret = read_secret(
                _SECRET_VARIABLE, variables, r"[!-~]{16,512}", "16 to 512 ASCII characters, with no space"
            )
        elif any(network.overlaps(loopback) for network in networks for loopback in _LOOPBACK):
            raise InputError(
                f"{PROXY_VARIABLE} includes a loopback address, from which any user of this machine can connect. "
                f"So set {_SECRET_VARIABLE} too, and let the proxy send it."
            )
        if not (responders := _split(read_variable(_RESPONDERS_VARIABLE, variables))):
            raise InputError(f"{PROXY_VARIABLE} needs {_RESPONDERS_VARIABLE}, which says who may respond")
        name_header, groups_header = (
            _read_header_name(f"STREAM_DETECT_REVIEW_{each}_HEADER", variables) for each in ("NAME", "GROUPS")
        )
        return cls(networks, secret, name_header, groups_header, responders)

    def identify(self, headers: "MultiMapping[str]", peer: str | None) -> Identity | None:
        """Return the person whom the proxy names, or None if it names nobody or the request is not from the proxy."""
        if not (self._is_proxy_address(peer) and self._shows_secret(headers)):
            return None
        # Of two names, one could be the visitor's own claim, which a proxy has added to and not replaced.
        names = headers.getall(self.name_header, [])
        if len(names) != 1 or not is_valid_name(name := names[0].strip()):
            return None
        groups = _split(",".join(headers.getall(self.groups_header, [])))
        named = {each.lower() for each in self.responders if not each.startswith(_GROUP)}
        responds = named & {"*", name.lower()} or self.responders & {_GROUP + group for group in groups}
        return Identity(name, "responder" if responds else "reader", "proxy")

    def _is_proxy_address(self, peer: str | None) -> bool:
        if not peer:
            return False
        address = ip_address(peer)
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        return any(address in network for network in self.networks)

    def _shows_secret(self, headers: "MultiMapping[str]") -> bool:
        """Look for the secret in its own header, or in basic authentication, where oauth2-proxy sends it."""
        if not self.secret:
            return True
        shown = headers.get(_SECRET_HEADER, "").encode(errors="replace")
        scheme, _, login = headers.get("Authorization", "").partition(" ")
        if not shown and scheme.lower() == "basic":
            try:
                # A user's name may hold a colon, so the password is found by its length.
                shown = base64.b64decode(login)[-len(self.secret) :]
            except ValueError:
                return False
        return hmac.compare_digest(shown, self.secret.encode())


def _split(text: str) -> frozenset[str]:
    return frozenset(filter(None, map(str.strip, text.split(","))))


def _parse_network(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text)
    except ValueError:
        raise InputError(f"{PROXY_VARIABLE}: {quote(text)} is not an IP address, or a range like 10.0.0.0/28") from None


def _read_header_name(variable: str, variables: Variables) -> str:
    if not re.fullmatch(r"[\w-]+", name := read_variable(variable, variables), re.ASCII):
        raise InputError(f"{variable}: {quote(name)} is not the name of an HTTP header")
    return name
