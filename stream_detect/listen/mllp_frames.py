"""Find MLLP frames in a stream of bytes. A frame is one HL7 message between a start byte and an end byte."""

from stream_detect.ingest.hl7.segments import MAX_HL7_BYTES

START, END = b"\x0b", b"\x1c"

_PADDING = b"\r\n \t\0\xef\xbb\xbf"


class FrameReader:
    """Collects the messages of one connection, however the network cuts its bytes.

    The reader in the `hl7` package is not used, because it gives up on a line feed after a frame, and loses the header
    of a long frame.
    """

    def __init__(self) -> None:
        self.saw_non_mllp = False  # Once something other than a frame has come, nothing more is read.
        self._buffer: bytearray | None = None
        self._skipping = False  # This is true while the rest of an overlong frame is thrown away.

    @property
    def inside_frame(self) -> bool:
        return self._buffer is not None or self._skipping

    def feed(self, received: bytes) -> list[bytes]:
        """Return the messages that these bytes complete.

        A message that is too long is returned, cut short, as soon as it passes the limit, so that it can be rejected.
        """
        messages = []
        while received and not self.saw_non_mllp:
            if not self.inside_frame:
                if received := received.lstrip(_PADDING):
                    self.saw_non_mllp = not received.startswith(START)
                    self._buffer, received = bytearray(), received[1:]
                continue
            part, end, received = received.partition(END)
            if self._buffer is not None:
                self._buffer += part
                if end or len(self._buffer) > MAX_HL7_BYTES:
                    # A sender that gave up inside a frame starts another, so take the last one. A START that has no
                    # MSH after it is a line break from Microsoft Word.
                    begin = self._buffer.rfind(START + b"MSH") + 1 if end else 0
                    messages.append(bytes(self._buffer[begin:]))
                    self._buffer = None
            self._skipping = self._buffer is None and not end
        return messages


def framed(message: bytes) -> bytes:
    """Wrap a message in an MLLP frame."""
    return START + message + END + b"\r"
