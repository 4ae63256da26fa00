"""Start `stream-detect listen` for a deployment, and send to it over MLLP and HTTP."""

import http.client
import json
import socket
import sys

import hl7

from deploy.local_kafka import free_port
from tests.support.deployment import WorkerProcess
from tests.support.servers import wait_for

KEY, TOKEN = "a-key-for-visit-numbers", "a-token-for-senders"


class Listener(WorkerProcess):
    """A listener process on free loopback ports. The deployment ends it with its workers."""

    def __init__(self, deployment, **variables):
        self.mllp_port, self.http_port = free_port(), free_port()
        servers = {
            "STREAM_DETECT_VISIT_KEY": KEY,
            "STREAM_DETECT_LISTEN_TOKEN": TOKEN,
            "STREAM_DETECT_LISTEN_MLLP": f":{self.mllp_port}",
            "STREAM_DETECT_LISTEN_HTTP": f":{self.http_port}",
        }
        command = [sys.executable, "-m", "stream_detect", "listen"]
        super().__init__(
            command, deployment.variables | servers | variables, deployment.folder / f"{self.mllp_port}.log"
        )
        deployment.workers.append(self)

    def ready(self):
        """Wait until the listener accepts connections, and return it."""
        wait_for(lambda: "Metrics are on" in self.log or self.process.poll() is not None, "the listener to start")
        assert self.process.poll() is None, self.log
        return self

    def connect(self, tls=None):
        connection = socket.create_connection(("127.0.0.1", self.mllp_port), timeout=30)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return tls.wrap_socket(connection, server_hostname="127.0.0.1") if tls else connection

    def send(self, *messages, tls=None):
        """Send HL7 messages in one write, and return their ACKs."""
        with self.connect(tls) as connection:
            connection.sendall(b"".join(map(frame, messages)))
            return read_acks(connection, len(messages))

    def request(self, body, tls=None, path="/reports", **headers):
        """Start a POST, and return its connection without waiting for the answer."""
        place = ("127.0.0.1", self.http_port)
        connection = http.client.HTTPSConnection(*place, context=tls) if tls else http.client.HTTPConnection(*place)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request("POST", path, body, {"Authorization": f"Bearer {TOKEN}", **headers})
        return connection

    def post(self, body, **options):
        return answer_of(self.request(body, **options))


def answer_of(connection):
    with connection.getresponse() as response:
        answer = response.status, json.load(response)
    connection.close()
    return answer


def frame(message):
    return b"\x0b" + (message.encode() if isinstance(message, str) else message) + b"\x1c\r"


def read_acks(connection, number):
    """Read that many ACKs, or fewer if the listener closes the connection."""
    received = b""
    while received.count(b"\x1c\r") < number and (more := connection.recv(2**16)):
        received += more
    return [hl7.parse(each.removeprefix(b"\x0b"), "latin-1") for each in received.split(b"\x1c\r")[:-1]]


def codes(acks):
    return [ack["MSA.1"] for ack in acks]
