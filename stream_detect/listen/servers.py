"""Where the listener listens and whom it lets in, from the `STREAM_DETECT_*` variables."""

import ipaddress
import logging
import os
import ssl
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from stream_detect.config.environment import _address
from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE, SHORTEST_SECRET, read_visit_key
from stream_detect.model.errors import InputError, ServiceError, quote

log = logging.getLogger(__name__)

_OURS = "STREAM_DETECT_LISTEN_"


@dataclass(frozen=True)
class ServerAddress:
    protocol: str
    host: str
    port: int
    secret: bytes = field(repr=False)  # the key of visit ids for MLLP, the token for HTTP
    tls: ssl.SSLContext | None

    @contextmanager
    def binding(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ServiceError(f"cannot listen on {self.host}:{self.port} ({_OURS}{self.protocol}): {cause}") from None

    def announce(self, addresses: Iterable[Any]) -> None:
        for host, port, *_ in addresses:
            log.info("Listening for %s on %s:%d%s.", self.protocol, host, port, " with TLS" if self.tls else "")
            if ipaddress.ip_address(host).is_loopback:
                continue
            if not self.tls:
                log.warning("%s is not encrypted. Set %sCERT, or keep it inside a VPN.", self.protocol, _OURS)
            if self.protocol == "MLLP" and not (self.tls and self.tls.verify_mode == ssl.CERT_REQUIRED):
                log.warning("Whoever can reach the MLLP port can send visits. %sCA asks for certificates.", _OURS)


def read_servers(variables: Mapping[str, str] = os.environ) -> tuple[ServerAddress | None, ServerAddress | None]:
    """MLLP's and HTTP's. A door is open if its secret is set, and an address without the secret is an error."""
    given = {name.removeprefix(_OURS): text.strip() for name, text in variables.items() if name.startswith(_OURS)}
    given = {name: text for name, text in given.items() if text}
    tls = _tls_context(given)

    def door(protocol: str, port: int, secret: bytes) -> ServerAddress:
        return ServerAddress(protocol, *_address(f"LISTEN_{protocol}", given.get(protocol, f":{port}")), secret, tls)

    mllp = door("MLLP", 2575, read_visit_key(variables)) if "MLLP" in given or variables.get(KEY_VARIABLE) else None
    http = door("HTTP", 8575, _token(given.get("TOKEN", ""))) if "HTTP" in given or "TOKEN" in given else None
    if not mllp and not http:
        raise InputError(
            f"there is nothing to listen for. Set {KEY_VARIABLE} for HL7 over MLLP, {_OURS}TOKEN for JSON over HTTP, "
            "or both. `openssl rand -hex 32` makes such a secret."
        )
    return mllp, http


def _token(text: str) -> bytes:
    if len(text) < SHORTEST_SECRET or not text.isascii() or not text.isprintable():
        raise InputError(
            f"{_OURS}TOKEN must hold a secret of at least {SHORTEST_SECRET} ASCII characters, which senders show. "
            "Make one with `openssl rand -hex 32`."
        )
    return text.encode()


def _tls_context(given: Mapping[str, str]) -> ssl.SSLContext | None:
    if "CERT" not in given:
        if stray := next((name for name in ("KEY", "CA") if name in given), None):
            raise InputError(f"{_OURS}{stray} needs {_OURS}CERT, the listener's own certificate")
        return None
    context, name = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), "CERT"
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(given[name], given.get("KEY"), password="")
        if (name := "CA") in given:
            context.load_verify_locations(given[name])
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        advice = f" It and its unencrypted key, in that file or in {_OURS}KEY, must be PEM." * (name == "CERT")
        raise InputError(f"{_OURS}{name}: {quote(given[name])} cannot be used: {error.strerror}.{advice}") from None
    return context
