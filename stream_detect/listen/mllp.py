"""Take HL7 messages over MLLP, the protocol with which hospitals send HL7 on a TCP connection."""

import asyncio
import logging
import socket
import traceback
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from stream_detect.listen.hl7_receiver import Hl7Receiver
from stream_detect.listen.metrics import ProtocolMetrics, RefusalReason
from stream_detect.listen.mllp_frames import FrameReader, framed
from stream_detect.listen.publisher import UnavailableError
from stream_detect.listen.servers import ServerAddress

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 500
# A sender may stall this long inside a frame, or leave its ACKs unread. Between frames, it may be idle for ever.
STALL_SECONDS = 60.0

_READ_BYTES = 2**16


@dataclass
class MllpServer:
    """Reads messages from each connection, publishes their reports, and then acknowledges them in order."""

    address: ServerAddress
    receiver: Hl7Receiver
    metrics: ProtocolMetrics

    def __post_init__(self) -> None:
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
                answers = await self.receiver.receive(messages, peer, self.metrics)
                writer.write(b"".join(map(framed, answers.acknowledgements)))
                async with asyncio.timeout(STALL_SECONDS):
                    await writer.drain()
        self._refuse(peer, "unreadable", "what it sent is not an MLLP frame. Does it expect TLS or HTTP?")

    def _refuse(self, peer: str, reason: RefusalReason, cause: str) -> None:
        self.metrics.record_refusal(reason)
        log.warning("Closed the connection of %s: %s", peer, cause)
