"""Run the server of the review app in a thread, on a loopback port, for a monitor in a real Valkey server."""

import asyncio
import secrets
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import requests

from stream_detect.config.environment import Environment
from stream_detect.config.settings_file import build_settings
from stream_detect.store.database import open_database
from stream_detect.store.tokens import add_token, revoke_token
from stream_detect.web.access import Access
from stream_detect.web.server import serving
from stream_detect.web.service import ReviewService
from tests.support.stepwise_worker import with_stepwise_worker

TOKEN = "a-token-for-the-tests"


def _in_thread(function, *arguments):
    """Call a function that runs an event loop. It needs a thread, because Playwright may run a loop in this one."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


class ServedMonitor:
    """This is a monitor under a prefix of its own. `feed` does a worker's part, and `running` serves it."""

    def __init__(self, valkey, settings):
        self.valkey, self.settings, self.prefix = valkey, settings, f"{secrets.token_hex(4)}."
        self.url = None
        self._session = requests.Session()
        self._session.trust_env = False

    def feed(self, scenario):
        return _in_thread(with_stepwise_worker, self.valkey.url, scenario, self.settings, self.prefix)

    def copy(self):
        """Return another monitor in the same state, which a test may change."""
        other = ServedMonitor(self.valkey, self.settings)
        for key in self.valkey.client.scan_iter(f"{self.prefix}*", 1000):
            self.valkey.client.copy(key, other.prefix.encode() + key[len(self.prefix) :])
        return other

    def with_database(self, job):
        async def run():
            async with open_database(self.valkey.url, self.prefix) as database:
                return await job(database)

        return _in_thread(asyncio.run, run())

    def add_token(self, name, role):
        return self.with_database(lambda database: add_token(database, name, role))

    def revoke_token(self, name):
        self.with_database(lambda database: revoke_token(database, name))

    def ask(self, method, path, token=TOKEN, headers=(), **options):
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | dict(headers)
        return self._session.request(method, self.url + path, headers=headers, timeout=120, **options)

    def get(self, path, **query):
        response = self.ask("GET", f"api/{path}", params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def post(self, path, **body):
        return self.ask("POST", f"api/{path}", json=body)

    def episode(self, condition="measles"):
        """Return the open episode of the condition."""
        return next(each for each in self.get("situation")["episodes"] if each["condition"] == condition)

    @contextmanager
    def running(self, token_given=False, access=None):
        started, stop = Future(), Future()
        access = access or Access(TOKEN, token_given)
        environment = Environment(redis=self.valkey.url, prefix=self.prefix)

        async def serve():
            try:
                async with open_database(environment.redis, environment.prefix) as database:
                    service = ReviewService(database, build_settings(self.settings, self.valkey.folder))
                    async with serving(service, access, environment, "127.0.0.1", 0) as port:
                        started.set_result(port)
                        await asyncio.wrap_future(stop)
            except Exception as error:
                started.set_exception(error)

        (thread := threading.Thread(target=asyncio.run, args=[serve()])).start()
        try:
            self.url = f"http://127.0.0.1:{started.result(60)}/"
            yield self
        finally:
            self._session.close()
            stop.set_result(None)
            thread.join()
