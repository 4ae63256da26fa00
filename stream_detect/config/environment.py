"""Addresses, names and secrets, from the `STREAM_DETECT_*` variables."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from stream_detect.model.errors import InputError, nearest, quote

_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]*):(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Environment:
    kafka: str = "127.0.0.1:9092"
    redis: str = field(default="redis://127.0.0.1:6379/0", repr=False)
    metrics: tuple[str, int] | None = None
    prefix: str = ""
    kafka_security: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def name(self, topic_or_group: str) -> str:
        return self.prefix + topic_or_group

    @property
    def kafka_options(self) -> dict[str, Any]:
        """What every aiokafka client is given."""
        return {"bootstrap_servers": self.kafka, "client_id": "stream-detect", **self.kafka_security}

    @property
    def redis_place(self) -> str:
        """Where Redis is, with no secret."""
        parts = urlsplit(self.redis)
        return parts.netloc.rpartition("@")[2] or parts.path


def read_environment(variables: Mapping[str, str] = os.environ) -> Environment:
    given = {name.removeprefix("STREAM_DETECT_"): text for name, text in variables.items() if text and _is_ours(name)}
    prefix = given.get("PREFIX", "")
    if not re.fullmatch(r"[\w.-]{0,100}", prefix, re.ASCII):
        raise InputError(f"STREAM_DETECT_PREFIX: {quote(prefix)} must be at most 100 letters, digits, '.', '_' or '-'")
    brokers = [broker.strip() for broker in given.get("KAFKA", Environment.kafka).split(",")]
    for broker in brokers:
        _address("KAFKA", broker)
    return Environment(
        kafka=",".join(brokers),
        redis=_redis_url(given.get("REDIS", Environment.redis).strip()),
        metrics=_address("METRICS", given["METRICS"].strip()) if "METRICS" in given else None,
        prefix=prefix,
        kafka_security=_kafka_security(given),
    )


def _is_ours(name: str) -> bool:
    return name.startswith("STREAM_DETECT_")


def _address(name: str, text: str) -> tuple[str, int]:
    if not (match := _ADDRESS.fullmatch(text)) or int(match[2]) > 65_535:
        shown = "an address with a user name" if "@" in text else quote(text)
        raise InputError(f"STREAM_DETECT_{name}: {shown} is not of the form host:port")
    return match[1].strip("[]") or "127.0.0.1", int(match[2])


def _redis_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        # An @ beyond the host means that the password was cut short, and its start would be taken for the host.
        whole = "@" not in parts.path + parts.fragment and ("@" not in parts.query or "password=" in parts.query)
        if parts.scheme in ("redis", "rediss", "unix") and parts.port != 0 and whole:
            return url
    except ValueError:
        pass
    raise InputError(
        "STREAM_DETECT_REDIS is not a URL such as redis://127.0.0.1:6379/0, rediss://:password@host:6380 or "
        "unix:///path. Percent-encode any / ? # or @ in a password."
    )


def _kafka_security(given: Mapping[str, str]) -> dict[str, Any]:
    user, password = given.get("KAFKA_USER"), given.get("KAFKA_PASSWORD")
    if (user is None) != (password is None):
        raise InputError("STREAM_DETECT_KAFKA_USER and STREAM_DETECT_KAFKA_PASSWORD must be set together")
    # A password is never sent in the clear unless that is asked for.
    implied = any(name in given for name in ("KAFKA_USER", "KAFKA_CA", "KAFKA_CERT"))
    tls = _switch("KAFKA_TLS", given["KAFKA_TLS"]) if "KAFKA_TLS" in given else implied
    options: dict[str, Any] = {"security_protocol": ("SASL_" if user else "") + ("SSL" if tls else "PLAINTEXT")}
    if tls:
        options["ssl_context"] = _tls_context(given)
    if user:
        mechanism = given.get("KAFKA_MECHANISM", "PLAIN").upper()
        if mechanism not in _MECHANISMS:
            raise InputError(f"STREAM_DETECT_KAFKA_MECHANISM: {quote(mechanism)}; {nearest(mechanism, _MECHANISMS)}")
        options |= {"sasl_mechanism": mechanism, "sasl_plain_username": user, "sasl_plain_password": password}
    return options


def _switch(name: str, text: str) -> bool:
    if (word := text.strip().lower()) not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise InputError(f"STREAM_DETECT_{name}: {quote(text)} is neither true nor false")
    return word in ("1", "true", "yes", "on")


def _tls_context(given: Mapping[str, str]) -> ssl.SSLContext:
    name = "KAFKA_CA"
    try:
        context = ssl.create_default_context(cafile=given.get(name))
        if (name := "KAFKA_CERT") in given:
            context.load_cert_chain(given[name], given.get("KAFKA_KEY"), password="")
    except OSError as error:
        raise InputError(f"STREAM_DETECT_{name}: {quote(given[name])} cannot be used: {error.strerror}") from None
    return context
