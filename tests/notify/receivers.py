"""Real receivers that run on loopback: an HTTP server, an SMTP server and Alertmanager."""

import email
import email.policy
import json
import subprocess
import threading
import time
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from aiosmtpd.controller import Controller

from deploy.local_kafka import free_port
from tests.support.servers import require, wait_for

SECRET = "a key of more than 16 bytes"


class ReceivedRequest(NamedTuple):
    path: str
    headers: dict
    body: bytes
    at: float

    @property
    def json(self):
        return json.loads(self.body)


class HttpReceiver:
    """Records each request. It replies with the items of `answers` in turn, and then with 200.

    An answer is a status with its headers, or None to leave the request unanswered. If `service` is set to one of
    the stand-ins in `hosted_services`, it gives the answers.
    """

    def __init__(self, tls=None):
        self.requests, self.answers, self._closing = [], [], threading.Event()
        self.service = None
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                answer = outer.answers.pop(0) if outer.answers else (200, {})
                outer.requests.append(ReceivedRequest(self.path, dict(self.headers), body, time.time()))
                if answer is None:
                    outer._closing.wait()
                    return
                status, reply = answer[0], b"ok"
                if outer.service:
                    status, fields = outer.service.answer(outer.requests[-1])
                    reply = json.dumps(fields).encode()
                self.send_response(status)
                for name, value in {"Content-Length": str(len(reply)), **answer[1]}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

            def do_GET(self):
                self.send_response(200)
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http{'s' * bool(tls)}://{self.address}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    def messages(self, path):
        """Return the JSON bodies that were posted to the path."""
        return [request.json for request in self.requests if request.path == path]


class SmtpReceiver:
    """Collects emails in `mails`, and refuses the recipients that are in `refused`."""

    def __init__(self, **options):
        self.mails, self.refused, port = [], set(), free_port()
        self._controller = Controller(self, hostname="127.0.0.1", port=port, ready_timeout=30, **options)
        self.url = f"mailto://127.0.0.1:{port}?mode=insecure&from=monitor@example.org&to=on-call@example.org"

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refused:
            return "450 try later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()


class AlertmanagerServer:
    """A real Alertmanager, which passes each alert at once to the path /alertmanager of an HTTP receiver."""

    def __init__(self, folder, receiver):
        require("prometheus-alertmanager")
        config = {
            "route": {"receiver": "test", "group_by": ["..."], "group_wait": "0s", "group_interval": "100ms"},
            "receivers": [{"name": "test", "webhook_configs": [{"url": f"{receiver.url}/alertmanager"}]}],
        }
        (folder / "alertmanager.yml").write_text(json.dumps(config))
        address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}"
        self._command = [
            "prometheus-alertmanager",
            f"--config.file={folder}/alertmanager.yml",
            f"--storage.path={folder}/alertmanager",
            f"--web.listen-address={address}",
            "--cluster.listen-address=",
        ]

    def __enter__(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        wait_for(lambda: self.alerts() is not None, "Alertmanager to start")
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def restart(self):
        self.__exit__()
        self.__enter__()

    def alerts(self):
        """Return the alerts that are firing, or None if Alertmanager does not answer."""
        with suppress(OSError), urllib.request.urlopen(f"{self.url}/api/v2/alerts", timeout=10) as response:
            return json.load(response)
