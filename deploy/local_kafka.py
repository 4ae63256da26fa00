"""Runs a single Apache Kafka broker on loopback, from its Maven artifacts. It needs Java 17 and Maven, but no Docker.

    python deploy/local_kafka.py start | stop

It listens on 127.0.0.1:9092, or on the port in KAFKA_PORT, and keeps everything in `.kafka/`.
"""

import base64
import fcntl
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

HOME = Path(__file__).resolve().parent.parent / ".kafka"
VERSION = "4.2.1"

_ARTIFACTS = (
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.slf4j", "slf4j-api", "2.0.17"),
    ("org.slf4j", "slf4j-simple", "2.0.17"),
)
_COPY_DEPENDENCIES_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_START_SECONDS = 120
_PORTS_RESERVED = 64
_reserved_ports: list[int] = []


class KafkaError(Exception):
    """The local broker could not be downloaded or started."""


def missing_tools() -> list[str]:
    return [tool for tool in ("java", "mvn") if not shutil.which(tool)]


def free_port() -> int:
    """Return an unused port. It is below the range of outgoing connections, so none of them can take it meanwhile.

    This process holds the UDP port of the same number, so that this function gives the port to no other process.
    """
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with socket.socket() as probe, socket.socket(type=socket.SOCK_DGRAM) as marker, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            marker.bind(("127.0.0.1", port))
            _reserved_ports.append(marker.detach())
            if len(_reserved_ports) > _PORTS_RESERVED:
                os.close(_reserved_ports.pop(0))
            return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def class_path() -> str:
    """Return the Java class path of Kafka. The first call downloads the jars."""
    if missing := missing_tools():
        raise KafkaError(f"Kafka needs Java 17 and Maven; not on the PATH: {', '.join(missing)}")
    jars = HOME / f"jars-{VERSION}"
    HOME.mkdir(exist_ok=True)
    with (HOME / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Several test processes may get here at once.
        if not jars.is_dir():
            _download_jars(jars)
    return str(jars / "*")


def _download_jars(jars: Path) -> None:
    print(f"Fetching Kafka {VERSION} with Maven (once) ...", file=sys.stderr)
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{name}</artifactId><version>{version}</version></dependency>"
        for group, name, version in _ARTIFACTS
    )
    (HOME / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>kafka</artifactId>"
        f"<version>1</version><dependencies>{dependencies}</dependencies></project>"
    )
    _run("Maven", ["mvn", "--batch-mode", "--quiet", "--file", str(HOME / "pom.xml"), _COPY_DEPENDENCIES_GOAL])
    (HOME / "target" / "dependency").rename(jars)


class LocalKafka:
    """One broker in a process of its own.

    Args:
        folder: Where it keeps its data, which stays there from one start to the next.
        properties: Broker properties that are added to the defaults here, or replace them.
    """

    java_options: Sequence[str] = ("-Xmx512m", "-XX:+UseSerialGC")

    def __init__(self, folder: Path, port: int, properties: Mapping[str, str] | None = None) -> None:
        self.folder = folder
        self.port = port
        self.address = f"127.0.0.1:{port}"
        self._cluster_id = _new_cluster_id()
        self._controller = f"127.0.0.1:{free_port()}"
        self._properties = properties or {}
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Start the broker, and return when it is ready."""
        if is_listening(self.port):
            raise KafkaError(f"{self.address} is in use by another program; choose another port with KAFKA_PORT")
        java = ["java", *self.java_options, "-cp", class_path()]
        self.folder.mkdir(parents=True, exist_ok=True)
        settings, log = self._write_settings(), self.folder / "kafka.log"
        if not (self.folder / "data" / "meta.properties").exists():
            _run(
                "Formatting", [*java, "kafka.tools.StorageTool", "format", "-t", self._cluster_id, "-c", str(settings)]
            )
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [*java, "kafka.Kafka", str(settings)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        (self.folder / "pid").write_text(str(self._process.pid))
        deadline = time.monotonic() + _START_SECONDS
        while b"Kafka Server started" not in log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop(signal.SIGKILL)
                raise KafkaError(f"Kafka did not start; see {log}")
            time.sleep(0.1)

    def pid(self) -> int | None:
        """Return the process id of the broker, or None if it is not running.

        The id in the file may belong to another process by now, so that process's command line is checked.
        """
        if self._process is not None:
            return self._process.pid if self._process.poll() is None else None
        try:
            pid = int((self.folder / "pid").read_text())
        except (OSError, ValueError):
            return None
        command = subprocess.run(["ps", "-ww", "-o", "command=", "-p", str(pid)], capture_output=True, text=True).stdout
        return pid if f"kafka.Kafka {self.folder}" in command else None

    def stop(self, signal_number: signal.Signals = signal.SIGTERM) -> None:
        """Send the broker the signal and wait until it has ended. Kill it if that takes over 30 seconds."""
        if pid := self.pid():
            os.kill(pid, signal_number)
            deadline = time.monotonic() + 30
            while self.pid():
                if time.monotonic() > deadline:
                    os.kill(pid, signal.SIGKILL)
                time.sleep(0.1)
        (self.folder / "pid").unlink(missing_ok=True)

    def _write_settings(self) -> Path:
        controller = self._controller
        extra_listeners = self._properties.get("listeners")
        listeners = f"PLAINTEXT://{self.address}" + (f",{extra_listeners}" if extra_listeners else "")
        properties = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": str(self.folder / "data"),
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            # After a kill, the broker may register again only once its old session has lapsed.
            "broker.session.timeout.ms": "4000",
            "broker.heartbeat.interval.ms": "500",
            **self._properties,
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
        }
        path = self.folder / "server.properties"
        path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        return path


class LocalKafkaCluster:
    """Three brokers, each of which is also a controller. A message is acknowledged once two of them have it."""

    def __init__(self, folder: Path) -> None:
        self.brokers = {node: LocalKafka(folder / str(node), free_port()) for node in (1, 2, 3)}
        self.address = ",".join(broker.address for broker in self.brokers.values())
        voters = ",".join(f"{node}@{broker._controller}" for node, broker in self.brokers.items())
        cluster_id = _new_cluster_id()
        for node, broker in self.brokers.items():
            # Brokers that are often restarted use less processor time without Java's optimising compiler.
            broker.java_options = (*broker.java_options, "-XX:TieredStopAtLevel=1")
            broker._cluster_id = cluster_id
            broker._properties = {
                "node.id": str(node),
                "controller.quorum.voters": voters,
                "offsets.topic.replication.factor": "3",
                "min.insync.replicas": "2",
                "auto.create.topics.enable": "false",
            }

    def start(self) -> None:
        """Start the brokers that are not running, and return when they are ready."""
        with ThreadPoolExecutor() as threads:  # No broker is ready until a second one has started.
            list(threads.map(LocalKafka.start, [each for each in self.brokers.values() if not each.pid()]))

    def stop(self, signal_number: signal.Signals = signal.SIGKILL) -> None:
        for broker in self.brokers.values():
            broker.stop(signal_number)


def _new_cluster_id() -> str:
    return base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode().rstrip("=")


def _run(step: str, command: list[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise KafkaError(f"{step} failed:\n{(done.stdout + done.stderr)[-2000:]}")


def main(action: str) -> None:
    """Start or stop the broker, for `make kafka` and `make kafka-stop`."""
    kafka = LocalKafka(HOME / "node", int(os.environ.get("KAFKA_PORT", "9092")))
    if action == "stop":
        print("Stopping Kafka." if kafka.pid() else "Kafka is not running.")
        kafka.stop()
    elif kafka.pid():
        print("Kafka is running already. `make kafka-stop` ends it.")
    else:
        kafka.start()
        print(f"Kafka {VERSION} is on {kafka.address}. `make kafka-stop` ends it.")


if __name__ == "__main__":
    if sys.argv[1:] not in (["start"], ["stop"]):
        sys.exit(__doc__)
    try:
        main(sys.argv[1])
    except KafkaError as error:
        sys.exit(f"error: {error}")
