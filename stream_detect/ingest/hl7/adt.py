"""Read the facts about a hospital visit from an HL7 v2.5.1 ADT (admission, discharge, transfer) message.

Names, street addresses, birth dates and free text never leave this module.
"""

import datetime as dt
import re
from collections.abc import Iterator

from stream_detect.ingest.hl7.fields import FieldReader, control_sequence, observations, read_facility
from stream_detect.ingest.hl7.identifiers import Identifiers, NoteIdentifiers
from stream_detect.ingest.hl7.segments import (
    MISSING_FIELD,
    SEQUENCE_ERROR,
    UNSUPPORTED_TYPE,
    Hl7Message,
    MessageError,
)
from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visit_ids import visit_id
from stream_detect.ingest.hl7.visits import (
    COMPLAINT,
    DATE,
    DIAGNOSES,
    EVENTS,
    MATCHED,
    REASON,
    Visit,
    message_rank,
)
from stream_detect.model.settings.resolved import ResolvedSettings

# These LOINC codes mark the observations (OBX) that hold the chief complaint. CDC's guide asks for the first.
_COMPLAINT_CODES = ("8661-1", "11292-0", "10154-3")
_AGE_CODE = "21612-7"

# Only these segments are parsed. Other observations may be whole documents.
_WANTED_SEGMENTS = re.compile(rf"MSH|EVN|PID|PV[12]|DG1|OBX.{{0,300}}?(?:{'|'.join((*_COMPLAINT_CODES, _AGE_CODE))})")
# A complaint such as "B12 deficiency" is text, and not a code.
_ONE_CODE = re.compile(r"[\w.]+")


class VisitReader:
    """Reads ADT messages as visits. `key` is the secret with which it hashes visit numbers."""

    def __init__(self, settings: ResolvedSettings, key: bytes, note: NoteIdentifiers | None = None) -> None:
        self.syndromes = Syndromes(settings.syndrome)
        self._settings = settings
        self._key, self._note = key, note
        self._fields = FieldReader(settings)

    def read(self, content: bytes, now: dt.datetime) -> Visit | None:
        """Return what a message, which has no MLLP frame, says about its visit.

        The result is None for an ADT event that says nothing about illness, such as a transfer.

        Raises:
            MessageError: The message cannot be parsed or is not ADT, or a required field is missing or wrong.
        """
        message = Hl7Message(content, _WANTED_SEGMENTS, self._settings.input.encoding)
        header, event, patient_visit = map(message.first, ("MSH", "EVN", "PV1"))
        if header.value(9).upper() != "ADT":
            raise MessageError("MSH-9, the message type, is not ADT or ORU", UNSUPPORTED_TYPE)
        if not (trigger := (header.value(9, 2) or event.value(1)).upper()):
            raise MessageError("MSH-9.2, the trigger event, is empty", MISSING_FIELD)
        if trigger not in EVENTS:
            return None
        if (found := len(message.all("PV1"))) != 1:
            raise MessageError(f"has {found} segments PV1, and needs one", SEQUENCE_ERROR)
        if not (number := patient_visit.value(19)):
            raise MessageError("PV1-19, the visit number, is empty", MISSING_FIELD)
        facility, sent = read_facility(header, event), self._fields.time_sent(header, now)
        age_group = self._fields.age_group(observations(message.all("OBX"), _AGE_CODE))
        fields = self._fields.place(message.first("PID"), patient_visit, facility, age_group)
        fields[DATE] = self._fields.day(patient_visit.value(44), "PV1-44, the time of the visit,", sent, now)
        findings = list(self._syndrome_facts(message))
        facts = [f"{name}={value}" for name, value in fields.items()]
        facts += [f"{name}={syndrome}" for name, syndrome in findings]
        if (calendar := self._settings.calendar).count_on == "report_date":
            matched = [syndrome for _, syndrome in findings if syndrome] + [""] * self._settings.wants_denominator()
            facts += [f"{MATCHED} {syndrome}={calendar.date_of(sent)}" for syndrome in matched]
        rank = message_rank(sent, trigger, control_sequence(header))
        hashed = visit_id(self._key, facility, number)
        if self._note:
            self._note(hashed, Identifiers(facility, message.first("PID").value(3), number))
        return Visit(hashed, dict.fromkeys(facts, rank))

    def _syndrome_facts(self, message: Hl7Message) -> Iterator[tuple[str, str]]:
        """Yield a pair (field, syndrome) for each match, and (field, "") for each of the fields that is present."""
        complaints = observations(message.all("OBX"), *_COMPLAINT_CODES)
        for field, values in (
            (COMPLAINT, [parts for each in complaints for parts in each.repetitions(5) if any(parts)]),
            (REASON, [parts for parts in message.first("PV2").repetitions(3) if any(parts)]),
        ):
            # Every component is read: a coded value has its text in the second, in the fifth or in the ninth.
            if text := "\n".join(part for parts in values for part in parts if part):
                coded = self.syndromes.in_diagnoses(" ".join(filter(_ONE_CODE.fullmatch, _icd10_codes(values))))
                yield from ((field, name) for name in ("", *self.syndromes.in_complaint(text), *coded))
        codes = (code for each in message.all("DG1") for code in _icd10_codes(each.repetitions(3), each.value(2)))
        if diagnoses := " ".join(codes):
            yield from ((DIAGNOSES, name) for name in ("", *self.syndromes.in_diagnoses(diagnoses)))


def _icd10_codes(values: list[list[str]], default_system: str = "") -> Iterator[str]:
    """Yield the codes of coded values, except ICD-9 codes: those that start with E or V would be taken for ICD-10."""
    for parts in values:
        code, _, system, other_code, _, other_system, *_ = [*parts, *[""] * 6]
        for each, its_system in ((code, system), (other_code, other_system)):
            if each and not re.match(r"I(CD)?-?9", its_system or default_system, re.IGNORECASE):
                yield each
