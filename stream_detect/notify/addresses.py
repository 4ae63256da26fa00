"""Read from the environment where each route sends its messages, and where readers find the review app."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from stream_detect.config.environment import Variables, read_variable
from stream_detect.model.errors import InputError
from stream_detect.model.settings.forward import Route
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.notify.channels.alertmanager import Alertmanager
from stream_detect.notify.channels.apprise_service import AppriseChannel
from stream_detect.notify.channels.base import Channel
from stream_detect.notify.channels.webhook import Webhook, signing_key
from stream_detect.notify.matching import check_routes

REVIEW_URL = "STREAM_DETECT_REVIEW_URL"


class Addresses(NamedTuple):
    """The address of the review app, and the channel of each route by the route's name."""

    review_url: str
    channels: dict[str, Channel]


def read_addresses(settings: ResolvedSettings, variables: Variables = None) -> Addresses:
    """Check the routes and build a channel for each. An error names the variable, and never shows its value."""
    check_routes(settings)
    with _errors_naming(REVIEW_URL):
        review_url = _checked_web_url(read_variable(REVIEW_URL, variables)).rstrip("/")
        if re.search(r"[@?#<>()\"]", review_url):
            raise ValueError("goes into every message, so it must have no user name, query, fragment or brackets")
    return Addresses(review_url, {route.name: _build_channel(route, variables) for route in settings.forward.route})


def _build_channel(route: Route, variables: Variables) -> Channel:
    url, secret = (read_variable(name, variables) for name in (route.variable("URL"), route.variable("SECRET")))
    with _errors_naming(route.variable("URL")):
        if not url:
            raise ValueError(f"is not set; it holds the address of the route {route.name!r}")
        if route.channel == "apprise":
            if re.search(r"[\s,]\s*\w+://", url):
                raise ValueError("holds several URLs; give each a route of its own")
            service = AppriseChannel(url, route)
        else:
            _checked_web_url(url)
    with _errors_naming(route.variable("SECRET")):
        if route.channel == "apprise":
            if secret:
                raise ValueError("is of no use to Apprise, which signs nothing; did you mean channel = 'webhook'?")
            return service
        if route.channel == "alertmanager":
            if secret and (not re.fullmatch(r"[!-~]+", secret) or "@" in urlsplit(url).netloc):
                raise ValueError("must be a bearer token, for a URL with no user name")
            return Alertmanager(url, secret, route)
        if not secret:
            raise ValueError(f"is not set; it holds the key that signs the webhook {route.name!r}")
        return Webhook(url, signing_key(secret))


def _checked_web_url(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and re.fullmatch(r"\S+", url):
            return url
    raise ValueError("is not a URL such as https://host/path")


@contextmanager
def _errors_naming(variable: str) -> Iterator[None]:
    """Turn a `ValueError` into an `InputError` whose message starts with the name of the variable."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{variable} {error}") from None
