"""These fixtures start receivers for the forwarder's messages, all on loopback."""

import socket

import pytest

from tests.notify.receivers import AlertmanagerServer, HttpReceiver, SmtpReceiver


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def http():
    with HttpReceiver() as receiver:
        yield receiver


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
