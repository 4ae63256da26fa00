"""Define every environment variable, and read the addresses and secrets that they hold.

This is the only module that touches `os.environ`, except for the one that reads numba's own variables. A command reads
only the variables that it uses, so a mistake in another variable cannot stop it. An error names the variable, and never
shows a secret.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit

from stream_detect.model.errors import InputError, nearest, quote

if TYPE_CHECKING:
    import ssl

# The values of variables by their full names. None stands for the environment of this process.
Variables = Mapping[str, str] | None


class Variable(NamedTuple):
    """One environment variable, as the settings reference describes it."""

    name: str
    description: str
    default: str | None = None


CONFIG_VARIABLE = "STREAM_DETECT_CONFIG"

VARIABLES = (
    Variable(CONFIG_VARIABLE, "This is the path of the settings file. The option `--config` overrides it."),
    Variable(
        "STREAM_DETECT_KAFKA",
        "This lists the Kafka brokers as `host:port`, separated by commas. Kafka must be version 2.8 or later.",
        default="127.0.0.1:9092",
    ),
    Variable(
        "STREAM_DETECT_REDIS",
        "This is the URL of a Redis or Valkey server. A cluster is not supported. For TLS and a password, write "
        "`rediss://:password@host:6380?ssl_ca_certs=ca.pem`. To find the primary through "
        "[Sentinel](operation.md#redis-with-replicas), write `redis+sentinel://host1:26379,host2:26379/SERVICE/0`.",
        default="redis://127.0.0.1:6379/0",
    ),
    Variable(
        "STREAM_DETECT_REPLICA_WAIT",
        "If a replica of Redis stops confirming writes, workers hold closes and messages back for up to this many "
        "seconds, so that a [failover](operation.md#redis-with-replicas) cannot undo what people were told.",
        default="120",
    ),
    Variable(
        "STREAM_DETECT_PREFIX",
        "This text goes before the name of every topic, consumer group and Redis key, so that several monitors can "
        "share servers. It may have up to 100 letters, digits, dots, underscores and hyphens.",
    ),
    Variable(
        "STREAM_DETECT_METRICS",
        "A process serves `/metrics` and `/healthz` at this `host:port`, with no authentication. By default, a worker "
        "or a forwarder uses `127.0.0.1:9464`, or logs another port if that one is taken. A listener uses "
        "`127.0.0.1:9466`.",
    ),
    Variable("STREAM_DETECT_KAFKA_USER", "This is the user name with which to log in to Kafka by SASL."),
    Variable("STREAM_DETECT_KAFKA_PASSWORD", "This is the password of the Kafka user. Set both or neither."),
    Variable("STREAM_DETECT_KAFKA_MECHANISM", "SASL can use `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`.", "PLAIN"),
    Variable(
        "STREAM_DETECT_KAFKA_TLS",
        "Set this to `true` or `false` to say whether connections to Kafka use TLS. By default, they do if a Kafka "
        "user, certificate or file of authorities is set.",
    ),
    Variable("STREAM_DETECT_KAFKA_CA", "Trust the authorities in this PEM file for Kafka, in place of the system's."),
    Variable("STREAM_DETECT_KAFKA_CERT", "This PEM file holds the client certificate that is shown to Kafka."),
    Variable("STREAM_DETECT_KAFKA_KEY", "This PEM file holds the unencrypted key of the Kafka client certificate."),
    Variable(
        "STREAM_DETECT_VISIT_KEY",
        "Visits and patients are hashed with this secret of at least 16 characters. It turns on HL7 in `listen`. "
        "`send` and `load` need the same key for HL7 and files of visits. Under another key, a visit counts again.",
    ),
    Variable(
        "STREAM_DETECT_LISTEN_TOKEN",
        "Senders must show this bearer token of at least 16 ASCII characters. Setting it turns on HTTP in `listen`.",
    ),
    Variable("STREAM_DETECT_LISTEN_MLLP", "`listen` takes HL7 over MLLP at this `host:port`.", "127.0.0.1:2575"),
    Variable("STREAM_DETECT_LISTEN_HTTP", "`listen` takes JSON over HTTP at this `host:port`.", "127.0.0.1:8575"),
    Variable(
        "STREAM_DETECT_LISTEN_CERT",
        "This PEM file holds the listener's certificate. If it is set, both ports accept only TLS 1.2 or later.",
    ),
    Variable("STREAM_DETECT_LISTEN_KEY", "This PEM file holds the unencrypted key of the listener's certificate."),
    Variable(
        "STREAM_DETECT_LISTEN_CA",
        "If this is set, senders on both ports of the listener must show a certificate from one of the authorities in "
        "this PEM file. MLLP has no other authentication.",
    ),
    Variable(
        "STREAM_DETECT_URL_<ROUTE>",
        "`forward` sends the messages of a route to this one address. `<ROUTE>` is the route's name in capitals, with "
        "`_` in place of `-`.",
    ),
    Variable(
        "STREAM_DETECT_SECRET_<ROUTE>",
        "A webhook route signs its messages with this key of at least 16 bytes, written as text or as `whsec_` and "
        "base64. For an Alertmanager route, it is an optional bearer token.",
    ),
    Variable(
        "STREAM_DETECT_REVIEW_URL",
        "Readers reach the review app at this address. Messages from `forward` link to it.",
        default="http://127.0.0.1:8080",
    ),
    Variable(
        "STREAM_DETECT_REVIEW_TOKEN",
        "This is the [shared token](responding.md#the-shared-token) of `serve`. If it is set, people must sign in even "
        "to read. It has 16 to 512 ASCII characters, with no space.",
    ),
    Variable(
        "STREAM_DETECT_REVIEW_PROXY",
        "This turns on [single sign-on](responding.md#single-sign-on). It lists the IP addresses or ranges from which "
        "the proxy connects to `serve`, separated by commas.",
    ),
    Variable(
        "STREAM_DETECT_REVIEW_PROXY_SECRET",
        "If this is set, the proxy must send it, in `X-Proxy-Secret` or as the password of basic authentication. It "
        "has 16 to 512 ASCII characters, with no space. A proxy on a loopback address needs it.",
    ),
    Variable(
        "STREAM_DETECT_REVIEW_RESPONDERS",
        "Of the people whom the proxy signs in, these may respond, and the others only read. List names, groups as "
        "`group:NAME`, or `*` for everybody, separated by commas. Single sign-on needs it.",
    ),
    Variable("STREAM_DETECT_REVIEW_NAME_HEADER", "The proxy names the person in this header.", "X-Forwarded-Email"),
    Variable(
        "STREAM_DETECT_REVIEW_GROUPS_HEADER",
        "The proxy lists the person's groups in this header, separated by commas.",
        default="X-Forwarded-Groups",
    ),
)

_DEFAULTS = {variable.name: variable.default or "" for variable in VARIABLES}
_ROUTE_NAME = re.compile(r"^(STREAM_DETECT_(?:URL|SECRET)_).+")
_HOST_AND_PORT = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]*):(\d{1,5})", re.ASCII)
_SENTINEL_URL = re.compile(r"(rediss?)\+sentinel://([^/?#@]*@)?([^/?#@]+)/([^/?#@]+)(?:/(\d*))?(\?[^#@]*)?", re.ASCII)
_SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


def read_variable(name: str, variables: Variables = None, *, strip: bool = True, use_default: bool = True) -> str:
    """Return the value of a variable. If it is unset or empty, return its default, or else the empty string.

    Args:
        name: The full name. A name that `VARIABLES` does not list is a programming error, and raises `KeyError`.
        variables: The values to read from. By default, these are the environment of this process.
        strip: Whether to remove white space around the value.
        use_default: Pass False to find out whether the user has set the variable.

    >>> read_variable("STREAM_DETECT_LISTEN_HTTP", {})
    '127.0.0.1:8575'
    """
    default = _DEFAULTS[_ROUTE_NAME.sub(r"\1<ROUTE>", name)]
    text = (os.environ if variables is None else variables).get(name, "")
    return (text.strip() if strip else text) or (default if use_default else "")


def read_secret(name: str, variables: Variables, pattern: str, requirement: str) -> str:
    """Return a secret that matches the regular expression. Otherwise, raise an error that gives the requirement."""
    if not re.fullmatch(pattern, secret := read_variable(name, variables), re.DOTALL):
        raise InputError(f"{name} must hold {requirement}. Make one with `openssl rand -hex 32`.")
    return secret


def parse_host_and_port(name: str, text: str) -> tuple[str, int]:
    """Split the `host:port` that the variable `name` holds. With no host, it is the loopback address."""
    if not (match := _HOST_AND_PORT.fullmatch(text.strip())) or int(match[2]) > 65_535:
        shown = "an address with a user name" if "@" in text else quote(text.strip())
        raise InputError(f"{name}: {shown} is not of the form host:port")
    return match[1].strip("[]") or "127.0.0.1", int(match[2])


@contextmanager
def loading_pem_file(name: str, path: str) -> Iterator[None]:
    """Turn a failure to load a certificate, key or authority into an error that names the variable and its file."""
    try:
        yield
    except OSError as error:
        advice = f" It and its unencrypted key, in that file or in {name.removesuffix('CERT')}KEY, must be PEM."
        message = f"{name}: {quote(path)} cannot be used: {error.strerror}."
        raise InputError(message + advice if name.endswith("CERT") else message) from None


@dataclass(frozen=True)
class Environment:
    """Where Kafka and Redis are, how to log in to them, and where this process serves its metrics."""

    kafka: str = _DEFAULTS["STREAM_DETECT_KAFKA"]
    redis: str = field(default=_DEFAULTS["STREAM_DETECT_REDIS"], repr=False)
    metrics: tuple[str, int] | None = None
    prefix: str = ""
    kafka_security: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def name(self, topic_or_group: str) -> str:
        """Return the name that a topic or a consumer group has in Kafka, which starts with this monitor's prefix."""
        return self.prefix + topic_or_group

    @property
    def kafka_options(self) -> dict[str, Any]:
        """Return the keyword arguments that every aiokafka client needs in order to connect."""
        return {"bootstrap_servers": self.kafka, "client_id": "stream-detect", **self.kafka_security}

    @property
    def redis_place(self) -> str:
        """Return the address of Redis without its user name and password, so that a message can show it."""
        if parts_of_sentinel := _SENTINEL_URL.fullmatch(self.redis):
            return f"{parts_of_sentinel[3]}/{parts_of_sentinel[4]}"
        parts = urlsplit(self.redis)
        return parts.netloc.rpartition("@")[2] or parts.path


def read_environment(variables: Variables = None) -> Environment:
    """Read and check the variables that all commands which use Kafka or Redis have in common."""
    prefix, kafka, redis, metrics = (
        read_variable(f"STREAM_DETECT_{name}", variables, strip=False)
        for name in ("PREFIX", "KAFKA", "REDIS", "METRICS")
    )
    if not re.fullmatch(r"[\w.-]{0,100}", prefix, re.ASCII):
        raise InputError(f"STREAM_DETECT_PREFIX: {quote(prefix)} must be at most 100 letters, digits, '.', '_' or '-'")
    brokers = [broker.strip() for broker in kafka.split(",")]
    for broker in brokers:
        parse_host_and_port("STREAM_DETECT_KAFKA", broker)
    read_replica_wait(variables)
    return Environment(
        kafka=",".join(brokers),
        redis=_checked_redis_url(redis.strip()),
        metrics=parse_host_and_port("STREAM_DETECT_METRICS", metrics) if metrics else None,
        prefix=prefix,
        kafka_security=_kafka_security(variables),
    )


def read_replica_wait(variables: Variables = None) -> float:
    """Return for how many seconds workers wait for a replica of Redis that does not confirm writes."""
    if not re.fullmatch(r"\d{1,9}(\.\d+)?", text := read_variable("STREAM_DETECT_REPLICA_WAIT", variables), re.ASCII):
        raise InputError(f"STREAM_DETECT_REPLICA_WAIT: {quote(text)} is not a number of seconds")
    return float(text)


class SentinelAddress(NamedTuple):
    """The parts of a URL that names Sentinels."""

    sentinels: list[tuple[str, int]]
    service: str
    primary_url: str  # This has the login, the database and the options, with a stand-in for the host.


def parse_sentinel_url(url: str) -> SentinelAddress | None:
    """Return the parts of a `redis+sentinel://` or `rediss+sentinel://` URL, or None for any other scheme.

    >>> parse_sentinel_url("redis+sentinel://:secret@one,two:5000/monitor/3")[:]
    ([('one', 26379), ('two', 5000)], 'monitor', 'redis://:secret@primary/3')
    """
    if not url.startswith(("redis+sentinel:", "rediss+sentinel:")):
        return None
    if parts := _SENTINEL_URL.fullmatch(url):
        scheme, login, hosts, service, database, query = parts.groups("")
        with suppress(InputError):
            with_ports = (host if re.search(r":\d*$|^$", host) else f"{host}:26379" for host in hosts.split(","))
            sentinels = [parse_host_and_port("", host) for host in with_ports]
            return SentinelAddress(sentinels, unquote(service), f"{scheme}://{login}primary/{database or 0}{query}")
    raise InputError(
        "STREAM_DETECT_REDIS is not a URL such as redis+sentinel://host1:26379,host2:26379/SERVICE/0, where SERVICE is "
        "the Sentinels' name for the primary. Percent-encode any / ? # or @ in a password."
    )


def _checked_redis_url(url: str) -> str:
    """Return the URL if it is well formed. The error does not show it, because it may hold a password."""
    if parse_sentinel_url(url):
        return url
    with suppress(ValueError):
        parts = urlsplit(url)
        # An @ beyond the host means that the password was cut short, and its start would be taken for the host.
        is_complete = "@" not in parts.path + parts.fragment and ("@" not in parts.query or "password=" in parts.query)
        if parts.scheme in ("redis", "rediss", "unix") and parts.port != 0 and is_complete:
            return url
    raise InputError(
        "STREAM_DETECT_REDIS is not a URL such as redis://127.0.0.1:6379/0, rediss://:password@host:6380 or "
        "unix:///path. Percent-encode any / ? # or @ in a password."
    )


def _kafka_security(variables: Variables) -> dict[str, Any]:
    """Return aiokafka's options for TLS and SASL."""
    user, password, mechanism, tls, authorities, certificate, key = (
        read_variable(f"STREAM_DETECT_KAFKA_{name}", variables, strip=False)
        for name in ("USER", "PASSWORD", "MECHANISM", "TLS", "CA", "CERT", "KEY")
    )
    if bool(user) != bool(password):
        raise InputError("STREAM_DETECT_KAFKA_USER and STREAM_DETECT_KAFKA_PASSWORD must be set together")
    # A password is never sent in the clear unless the user asks for that.
    encrypted = _parse_boolean("STREAM_DETECT_KAFKA_TLS", tls) if tls else user or authorities or certificate
    options: dict[str, Any] = {"security_protocol": ("SASL_" if user else "") + ("SSL" if encrypted else "PLAINTEXT")}
    if encrypted:
        options["ssl_context"] = _kafka_tls_context(authorities, certificate, key)
    if user:
        if (mechanism := mechanism.upper()) not in _SASL_MECHANISMS:
            advice = nearest(mechanism, _SASL_MECHANISMS)
            raise InputError(f"STREAM_DETECT_KAFKA_MECHANISM: {quote(mechanism)}; {advice}")
        options |= {"sasl_mechanism": mechanism, "sasl_plain_username": user, "sasl_plain_password": password}
    return options


def _parse_boolean(name: str, text: str) -> bool:
    if (word := text.strip().lower()) not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise InputError(f"{name}: {quote(text)} is neither true nor false")
    return word in ("1", "true", "yes", "on")


def _kafka_tls_context(authorities: str, certificate: str, key: str) -> "ssl.SSLContext":
    import ssl  # `--help` imports this module, and must not wait for OpenSSL to load.

    with loading_pem_file("STREAM_DETECT_KAFKA_CA", authorities):
        context = ssl.create_default_context(cafile=authorities or None)
    if certificate:
        with loading_pem_file("STREAM_DETECT_KAFKA_CERT", certificate):
            # With no password at all, OpenSSL would ask for one on the terminal if the key is encrypted.
            context.load_cert_chain(certificate, key or None, password="")
    return context


def give_openblas_one_thread() -> None:
    """Keep NumPy and SciPy from starting threads for linear algebra, unless the user has chosen a number of them."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
