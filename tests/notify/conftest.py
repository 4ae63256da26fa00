"""These fixtures start receivers for the forwarder's messages, all on loopback."""

import socket

import pytest
from requests.adapters import HTTPAdapter

from tests.notify.receivers import AlertmanagerServer, HttpReceiver, SmtpReceiver


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def http():
    with HttpReceiver() as receiver:
        yield receiver


@pytest.fixture
def hosted(http, monkeypatch):
    """Return the HTTP receiver, which now gets every request that `requests` makes, with the host first in its path."""
    original_send = HTTPAdapter.send

    def send(adapter, request, **options):
        request.url = f"{http.url}/{request.url.partition('://')[2]}"
        return original_send(adapter, request, **options | {"proxies": {}})

    monkeypatch.setattr(HTTPAdapter, "send", send)
    return http


@pytest.fixture
def refusing_address():
    """Yield a host and port that refuse connections. The port is bound, so no other program can listen there."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


@pytest.fixture
def smtp():
    with SmtpReceiver() as server:
        yield server


@pytest.fixture
def alertmanager(tmp_path, http):
    with AlertmanagerServer(tmp_path, http) as server:
        yield server
