"""Read from the environment where the listener's two servers listen, and which senders they let in."""

import ipaddress
import logging
import ssl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from stream_detect.config.environment import (
    Variables,
    loading_pem_file,
    parse_host_and_port,
    read_secret,
    read_variable,
)
from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE, read_visit_key
from stream_detect.model.errors import InputError, port_error

log = logging.getLogger(__name__)

_LISTEN = "STREAM_DETECT_LISTEN_"
_TOKEN, _CERT, _KEY, _CA = (_LISTEN + name for name in ("TOKEN", "CERT", "KEY", "CA"))


@dataclass(frozen=True)
class ServerAddress:
    """Where the MLLP server or the HTTP server listens, with its secret and its TLS settings."""

    protocol: str
    host: str
    port: int
    secret: bytes = field(repr=False)  # For MLLP, this is the visit key. For HTTP, it is the bearer token.
    tls: ssl.SSLContext | None

    @contextmanager
    def binding(self) -> Iterator[None]:
        """Turn a failure to bind the port into an error that names the variable to change."""
        try:
            yield
        except OSError as error:
            variable = _LISTEN + self.protocol
            raise port_error(error, f"listen on {self.host}:{self.port} ({variable})") from None

    def announce(self, addresses: Iterable[Any]) -> None:
        """Log the socket addresses that were bound, and warn if other machines can reach one that is unprotected."""
        for host, port, *_ in addresses:
            log.info("Listening for %s on %s:%d%s.", self.protocol, host, port, " with TLS" if self.tls else "")
            if ipaddress.ip_address(host).is_loopback:
                continue
            if not self.tls:
                log.warning("%s is not encrypted. Set %s, or keep it inside a VPN.", self.protocol, _CERT)
            if self.protocol == "MLLP" and not (self.tls and self.tls.verify_mode == ssl.CERT_REQUIRED):
                log.warning("Whoever can reach the MLLP port can send visits. %s asks for certificates.", _CA)


def read_servers(variables: Variables = None) -> tuple[ServerAddress | None, ServerAddress | None]:
    """Return the MLLP server's address and the HTTP server's, with None for a server that is turned off.

    A server is on if its secret is set. It is an error to set its address without its secret, or to turn neither on.
    """
    tls, mllp, http = _tls_context(variables), None, None

    def address(protocol: str, secret: bytes) -> ServerAddress:
        name = _LISTEN + protocol
        return ServerAddress(protocol, *parse_host_and_port(name, read_variable(name, variables)), secret, tls)

    if read_variable(KEY_VARIABLE, variables, strip=False) or read_variable(
        _LISTEN + "MLLP", variables, use_default=False
    ):
        mllp = address("MLLP", read_visit_key(variables))
    if read_variable(_TOKEN, variables) or read_variable(_LISTEN + "HTTP", variables, use_default=False):
        token = read_secret(_TOKEN, variables, r"[ -~]{16,}", "the senders' token, of at least 16 ASCII characters")
        http = address("HTTP", token.encode())
    if not mllp and not http:
        raise InputError(
            f"there is nothing to listen for. Set {KEY_VARIABLE} for HL7 over MLLP, {_TOKEN} for JSON over HTTP, "
            "or both. `openssl rand -hex 32` makes such a secret."
        )
    return mllp, http


def _tls_context(variables: Variables) -> ssl.SSLContext | None:
    certificate, key, authorities = (read_variable(name, variables) for name in (_CERT, _KEY, _CA))
    if not certificate:
        if key or authorities:
            raise InputError(f"{_KEY if key else _CA} needs {_CERT}, the listener's own certificate")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    with loading_pem_file(_CERT, certificate):
        context.load_cert_chain(certificate, key or None, password="")
    if authorities:
        with loading_pem_file(_CA, authorities):
            context.load_verify_locations(authorities)
        context.verify_mode = ssl.CERT_REQUIRED
    return context
