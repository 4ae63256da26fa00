"""Take HL7 messages over MLLP, the protocol with which hospitals send HL7 on a TCP connection."""

import asyncio
import datetime as dt
import logging
import socket
import traceback
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from stream_detect.ingest.hl7.adt import VisitReader
from stream_detect.ingest.hl7.segments import MessageError
from stream_detect.listen.acknowledgements import acknowledgement
from stream_detect.listen.metrics import ProtocolMetrics, RefusalReason
from stream_detect.listen.mllp_frames import FrameReader, framed
from stream_detect.listen.publisher import ReportPublisher, UnavailableError
from stream_detect.listen.servers import ServerAddress
from stream_detect.model.settings.resolved import ResolvedSettings

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 500
# A sender may stall this long inside a frame, or leave its ACKs unread. Between frames, it may be idle for ever.
STALL_SECONDS = 60.0

_READ_BYTES = 2**16


@dataclass
class MllpServer:
    """Reads ADT messages from each connection, publishes their reports, and then acknowledges them in order."""

    address: ServerAddress
    settings: ResolvedSettings
    publisher: ReportPublisher
    metrics: ProtocolMetrics

    def __post_init__(self) -> None:
        self._reader = VisitReader(self.settings, self.address.secret)
        self._connections: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Accept connections until the block ends, and then close them all."""
        address = self.address
        with address.binding():
            server = await asyncio.start_server(self._accept, address.host, address.port, ssl=address.tls)
        address.announce(each.getsockname() for each in server.sockets)
        try:
            yield
        finally:
            server.close()
            for connection in self._connections:
                connection.cancel()
            await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(connection := asyncio.create_task(self._serve(reader, writer)))
        connection.add_done_callback(self._connections.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one connection to its end. Whatever goes wrong closes only this connection."""
        peer = (writer.get_extra_info("peername") or ["a sender"])[0]
        try:
            if len(self._connections) > MAX_CONNECTIONS:
                self._refuse(peer, "too_many", f"{MAX_CONNECTIONS} connections are open")
            else:
                # A firewall may drop an idle connection silently. Without keep-alive, it would count as open for ever.
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                await self._answer_frames(reader, writer, peer)
        except UnavailableError as error:
            # Many interface engines set a message aside after a negative ACK, but all resend it after silence.
            log.warning("Closed the connection of %s with no ACK, so that it sends again: %s.", peer, error)
        except TimeoutError:
            self._refuse(peer, "stalled", f"it has been stuck for {STALL_SECONDS:g} s")
            writer.transport.abort()
        except OSError:
            pass
        except Exception as error:  # Its text is not logged, because it might quote the message.
            stack = "".join(traceback.format_tb(error.__traceback__))
            log.error("Closed the connection of %s after a bug, %s:\n%s", peer, type(error).__name__, stack)
        finally:
            writer.close()

    async def _answer_frames(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, peer: str) -> None:
        frames = FrameReader()
        while not frames.saw_non_mllp:
            async with asyncio.timeout(STALL_SECONDS if frames.inside_frame else None):
                if not (received := await reader.read(_READ_BYTES)):
                    return
            if messages := frames.feed(received):
                writer.write(await self._publish_and_acknowledge(messages, peer))
                async with asyncio.timeout(STALL_SECONDS):
                    await writer.drain()
        self._refuse(peer, "unreadable", "what it sent is not an MLLP frame. Does it expect TLS or HTTP?")

    async def _publish_and_acknowledge(self, messages: Sequence[bytes], peer: str) -> bytes:
        """Publish the messages' reports in one trip to Redis and one to Kafka, and return their framed ACKs."""
        now, visits, errors = dt.datetime.now(dt.UTC), [], {}
        for index, message in enumerate(messages):
            try:
                if visit := self._reader.read(message, now):
                    visits.append(visit)
            except MessageError as error:
                errors[index] = error
            await asyncio.sleep(0)  # Parsing takes a millisecond, so let other senders have a turn.
        try:
            await self.publisher.publish_visits(visits, self._reader.syndromes, self.settings.calendar.date_of(now))
        except UnavailableError:
            self.metrics.record("unavailable", len(messages))
            raise
        self.metrics.record("accepted", len(visits))
        self.metrics.record("rejected", len(errors))
        self.metrics.record("ignored", len(messages) - len(visits) - len(errors))
        for cause in dict.fromkeys(map(str, errors.values())):
            log.warning("Rejected a message from %s: %s.", peer, cause)
        acks = (acknowledgement(message, errors.get(index), now) for index, message in enumerate(messages))
        return b"".join(map(framed, acks))

    def _refuse(self, peer: str, reason: RefusalReason, cause: str) -> None:
        self.metrics.record_refusal(reason)
        log.warning("Closed the connection of %s: %s", peer, cause)
