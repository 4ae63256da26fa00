"""Run a Redis primary and a replica that can lag and swap roles, behind one address or watched by a Sentinel."""

import asyncio
import subprocess
import threading
from contextlib import ExitStack, suppress

import redis

from deploy.local_kafka import free_port
from tests.support.servers import StartedServer, require, wait_for


class RedisServer(StartedServer):
    """A `redis-server` on loopback, which keeps its files from one start to the next."""

    def __init__(self, folder, *lines, sentinel=False):
        require("redis-server")
        folder.mkdir()
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis.from_url(self.url, protocol=2, decode_responses=True)
        common = (f"port {self.port}", "bind 127.0.0.1", f"dir {folder}", "logfile log")
        (folder / "conf").write_text("\n".join((*common, *lines, "")))
        self._command = ["redis-server", folder / "conf", *["--sentinel"] * sentinel]

    def start(self, *options):
        self.process = subprocess.Popen([*self._command, *map(str, options)])
        wait_for(self._answers, "Redis to start")

    def _answers(self):
        assert self.process.poll() is None
        try:
            return self.client.ping()
        except redis.ConnectionError as error:
            return isinstance(error, redis.AuthenticationError)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Relay:
    """Passes each new connection on to the port `target`. While it is `stalled`, it passes no data."""

    def __init__(self, target):
        self.target, self.port, self.stalled = target, free_port(), False
        self._writers = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def cut(self):
        """End all connections, and drop the data that they hold."""

        async def abort():
            for writer in list(self._writers):
                writer.transport.abort()

        self._run(abort())

    def _run(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result()

    async def _serve(self, reader, writer):
        self._writers.add(writer)
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
            self._writers.add(far_writer)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        writer.close()

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                while self.stalled and not writer.is_closing():
                    await asyncio.sleep(0.02)
                if writer.is_closing():
                    break
                writer.write(data)
        writer.close()
        self._writers.discard(writer)

    def __enter__(self):
        self._thread.start()
        self._server = self._run(asyncio.start_server(self._serve, "127.0.0.1", self.port))
        return self

    def __exit__(self, *_):
        async def stop():
            self._server.close()
            if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(tasks, timeout=5)

        self.cut()
        self._run(stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


DATA_SERVER = ("appendonly yes", 'save ""', "repl-diskless-sync-delay 0", "hz 100")


class ReplicatedRedis(ExitStack):
    """A primary and its replica behind one address, as a managed service has them."""

    def __init__(self, folder):
        super().__init__()
        self.primary, self.replica = (RedisServer(folder / name, *DATA_SERVER) for name in ("redis-1", "redis-2"))
        self._address, self._link = Relay(self.primary.port), Relay(self.primary.port)
        self.url = f"redis://127.0.0.1:{self._address.port}"

    def __enter__(self):
        with ExitStack() as starting:
            for part in (self.primary, self.replica, self._address, self._link):
                starting.enter_context(part)
            self._attach_replica()
            self.push(starting.pop_all())
        return self

    def stall_replica(self, stalled=True):
        """Keep the primary's writes from the replica, which stays connected."""
        self._link.stalled = stalled

    def detach_replica(self):
        self.replica.client.replicaof("NO", "ONE")

    def fail_over(self, *, lose_writes):
        """Swap the roles, and return how many bytes of writes were lost. Clients stay connected to the old primary."""
        old, new = self.primary, self.replica
        if not lose_writes:
            old.client.client_pause(60_000, all=False)
            wait_for(lambda: _offset(new) >= _offset(old), "the replica to catch up")
        self.detach_replica()
        lost = _offset(old) - new.client.info("replication")["second_repl_offset"] + 1
        self._link.cut()
        self._link.stalled = False
        self.primary, self.replica = new, old
        self._link.target = new.port
        old.client.replicaof("127.0.0.1", self._link.port)
        self._address.target = new.port
        old.client.client_unpause()
        self._attach_replica()
        return lost

    def restart_primary(self):
        self.primary.kill()
        self.primary.start()
        self._attach_replica()

    def _attach_replica(self):
        def confirms():
            with self.primary.client.client() as one:
                one.incr("probe")
                return one.wait(1, 200)

        def attached():
            with suppress(redis.BusyLoadingError):
                return self.replica.client.replicaof("127.0.0.1", self._link.port) and confirms()

        wait_for(attached, "the replica to be in sync")


def _offset(server):
    return server.client.info("replication")["master_repl_offset"]
