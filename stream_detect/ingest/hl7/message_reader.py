"""Read an HL7 message of either kind that is counted: a hospital visit or a laboratory report."""

import datetime as dt
from functools import cached_property

from stream_detect.ingest.hl7.adt import VisitReader
from stream_detect.ingest.hl7.identifiers import NoteIdentifiers
from stream_detect.ingest.hl7.oru import LaboratoryMessage, LaboratoryReader
from stream_detect.ingest.hl7.segments import message_type
from stream_detect.ingest.hl7.visits import Visit
from stream_detect.model.settings.resolved import ResolvedSettings

_SECONDS_IN_A_DAY = 86_400


class MessageReader:
    """Passes each message to the reader of its type. `key` is the secret with which identifiers are hashed.

    A reader is made when it is first needed, so that a feed of one kind gets no warning about the other's settings.
    `note` is told the numbers behind each hash, for a user who is looking for their own patients.
    """

    def __init__(self, settings: ResolvedSettings, key: bytes, note: NoteIdentifiers | None = None) -> None:
        self.settings, self._key, self._note = settings, key, note

    @cached_property
    def visits(self) -> VisitReader:
        return VisitReader(self.settings, self._key, self._note)

    @cached_property
    def laboratory(self) -> LaboratoryReader:
        return LaboratoryReader(self.settings, self._key, self._note)

    @property
    def seconds_to_keep_results(self) -> int:
        """How long a patient's laboratory results are needed after the last message."""
        return (self.settings.hl7.remember_days + max(self.laboratory.codes.windows.values())) * _SECONDS_IN_A_DAY

    def read(self, content: bytes, now: dt.datetime) -> Visit | LaboratoryMessage | None:
        """Return what a message says, or None for an event that is ignored. Raise `MessageError` if it is bad."""
        return (self.laboratory if message_type(content) == "ORU" else self.visits).read(content, now)
