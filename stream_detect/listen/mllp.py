"""The door for HL7 over MLLP."""

import asyncio
import datetime as dt
import logging
import socket
import traceback
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from stream_detect.ingest.hl7.adt import SEGMENTS, VisitReader
from stream_detect.ingest.hl7.segments import Message, MessageError
from stream_detect.listen.acknowledgements import acknowledgement
from stream_detect.listen.metrics import DoorMetrics, Refusal
from stream_detect.listen.mllp_frames import Frames, framed
from stream_detect.listen.publisher import Publisher, UnavailableError
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.settings.resolved import ResolvedSettings

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 500
STALL_SECONDS = 60.0  # inside a frame, or with answers unread. Between frames, a connection may idle for ever.

_READ_BYTES = 2**16


class MllpDoor:
    def __init__(
        self, door: ServerAddress, settings: ResolvedSettings, publisher: Publisher, metrics: DoorMetrics
    ) -> None:
        self._door = door
        self._settings = settings
        self._reader = VisitReader(settings, door.secret)
        self._publisher = publisher
        self._metrics = metrics
        self._connections: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        door = self._door
        with door.binding():
            server = await asyncio.start_server(self._admit, door.host, door.port, ssl=door.tls)
        door.announce(each.getsockname() for each in server.sockets)
        try:
            yield
        finally:
            server.close()
            for connection in self._connections:
                connection.cancel()
            await asyncio.gather(*self._connections, return_exceptions=True)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(connection := asyncio.create_task(self._serve(reader, writer)))
        connection.add_done_callback(self._connections.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = (writer.get_extra_info("peername") or ["a sender"])[0]
        try:
            if len(self._connections) > MAX_CONNECTIONS:
                self._refuse(peer, "too_many", f"{MAX_CONNECTIONS} connections are open")
            else:
                # A firewall drops an idle connection without a word, and it would keep its place for good.
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                await self._converse(reader, writer, peer)
        except UnavailableError as error:
            # Not a negative ACK: many interface engines file that under errors, but all send again after silence.
            log.warning("Closed the connection of %s with no ACK, so that it sends again: %s.", peer, error)
        except TimeoutError:
            self._refuse(peer, "stalled", f"it has been stuck for {STALL_SECONDS:g} s")
            writer.transport.abort()
        except OSError:
            pass
        except Exception as error:  # whose text might quote the message
            place = "".join(traceback.format_tb(error.__traceback__))
            log.error("Closed the connection of %s after a bug, %s:\n%s", peer, type(error).__name__, place)
        finally:
            writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, peer: str) -> None:
        frames = Frames()
        while not frames.foreign:
            async with asyncio.timeout(STALL_SECONDS if frames.unfinished else None):
                if not (received := await reader.read(_READ_BYTES)):
                    return
            if messages := frames.feed(received):
                writer.write(await self._answer(messages, peer))
                async with asyncio.timeout(STALL_SECONDS):
                    await writer.drain()
        self._refuse(peer, "unreadable", "what it sent is not an MLLP frame. Does it expect TLS or HTTP?")

    async def _answer(self, messages: Sequence[bytes], peer: str) -> bytes:
        """Messages that came together share one trip to Redis and one to Kafka."""
        now, visits, errors = dt.datetime.now(dt.UTC), [], {}
        for place, message in enumerate(messages):
            try:
                if visit := self._reader.read(Message(message, SEGMENTS, self._settings.input.encoding), now):
                    visits.append(visit)
            except MessageError as error:
                errors[place] = error
            await asyncio.sleep(0)  # parsing takes a millisecond, and other senders wait
        try:
            await self._publisher.publish_visits(visits, self._reader.syndromes, self._settings.calendar.date_of(now))
        except UnavailableError:
            self._metrics.record("unavailable", len(messages))
            raise
        self._metrics.record("accepted", len(visits))
        self._metrics.record("rejected", len(errors))
        self._metrics.record("ignored", len(messages) - len(visits) - len(errors))
        for cause in dict.fromkeys(map(str, errors.values())):
            log.warning("Rejected a message from %s: %s.", peer, cause)
        return b"".join(framed(acknowledgement(each, errors.get(place), now)) for place, each in enumerate(messages))

    def _refuse(self, peer: str, reason: Refusal, cause: str) -> None:
        self._metrics.record_refusal(reason)
        log.warning("Closed the connection of %s: %s", peer, cause)
