"""MLLP's frames in a stream of bytes, however it is cut."""

from stream_detect.ingest.hl7.segments import MAX_HL7_BYTES

START, END = b"\x0b", b"\x1c"

_PADDING = b"\r\n \t\0\xef\xbb\xbf"


class Frames:
    """The `hl7` package's reader gives up on a line feed after a frame, and loses the header of a long one."""

    def __init__(self) -> None:
        self.foreign = False  # something else than a frame came, and nothing after it is read
        self._held: bytearray | None = None
        self._skipping = False

    @property
    def unfinished(self) -> bool:
        return self._held is not None or self._skipping

    def feed(self, received: bytes) -> list[bytes]:
        """The messages that these bytes complete. One that is too long is given, cut, as soon as it is."""
        messages = []
        while received and not self.foreign:
            if not self.unfinished:
                if received := received.lstrip(_PADDING):
                    self.foreign = not received.startswith(START)
                    self._held, received = bytearray(), received[1:]
                continue
            part, end, received = received.partition(END)
            if self._held is not None:
                self._held += part
                if end or len(self._held) > MAX_HL7_BYTES:
                    # A sender that gave up inside a frame starts another. A lone START is Word's line break.
                    messages.append(bytes(self._held[self._held.rfind(START + b"MSH") + 1 :] if end else self._held))
                    self._held = None
            self._skipping = self._held is None and not end
        return messages


def framed(message: bytes) -> bytes:
    return START + message + END + b"\r"
