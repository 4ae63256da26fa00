"""These fixtures start the real servers that the tests share."""

import os
import tempfile
from pathlib import Path

import pytest

from deploy.local_kafka import LocalKafka, free_port
from stream_detect.monitor.detectors import method_failure
from tests.support.deployment import Deployment
from tests.support.servers import Valkey, require


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark each test that uses the fixture `kafka` or `browser`, so that `make check` can leave it out."""
    for item in items:
        for name in {"kafka", "browser"}.intersection(item.fixturenames):
            item.add_marker(name)


@pytest.fixture(scope="session", autouse=True)
def _no_real_monitor():
    """No test may reach the servers that the developer's shell points to."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("STREAM_DETECT_")]:
            patch.delenv(name)
        yield


@pytest.fixture(autouse=True)
def _no_unnoticed_failure_of_a_method(monkeypatch):
    """Fail if a method raised an exception, since the engine catches it and a test might only see no alarm."""
    monkeypatch.setattr(method_failure, "_logged", failures := set())
    yield
    assert not failures


def _running_valkey():
    # pytest's folders are too long for the path of a socket.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, Valkey(Path(folder)) as server:
        yield server


valkey = pytest.fixture(_running_valkey, scope="session", name="valkey")
own_valkey = pytest.fixture(_running_valkey, name="own_valkey")


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    require("java", "mvn")
    broker = LocalKafka(tmp_path_factory.mktemp("kafka"), free_port(), {"auto.create.topics.enable": "false"})
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()


@pytest.fixture
def deployment(tmp_path, kafka, valkey):
    with Deployment(tmp_path, kafka.address, valkey.url) as monitor:
        yield monitor


@pytest.fixture
def redis_deployment(tmp_path, valkey):
    """Return a monitor that has only Redis. Nothing listens at its address for Kafka."""
    return Deployment(tmp_path, f"127.0.0.1:{free_port()}", valkey.url)
