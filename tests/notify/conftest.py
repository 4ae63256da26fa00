import pytest

from tests.notify.receivers import Alertmanager, Http, Smtp


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def http():
    with Http() as receiver:
        yield receiver


@pytest.fixture
def smtp():
    with Smtp() as server:
        yield server


@pytest.fixture
def alertmanager(tmp_path, http):
    with Alertmanager(tmp_path, http) as server:
        yield server
