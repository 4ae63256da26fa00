"""Read the results in an HL7 v2.5.1 ORU^R01 message, which is an electronic laboratory report.

Names, identifiers, street addresses, birth dates and free text never leave this module.
"""

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_detect.ingest.hl7.complaints import words_of
from stream_detect.ingest.hl7.fields import FieldReader, birth_date, control_sequence, observations, read_facility
from stream_detect.ingest.hl7.identifiers import Identifiers, NoteIdentifiers
from stream_detect.ingest.hl7.laboratory_codes import LaboratoryCodes
from stream_detect.ingest.hl7.segments import (
    SEQUENCE_ERROR,
    UNSUPPORTED_TYPE,
    Hl7Message,
    MessageError,
    Segment,
)
from stream_detect.ingest.hl7.visit_ids import keyed_hash
from stream_detect.model.laboratory_result import Outcome, Result, Stage
from stream_detect.model.settings.resolved import ResolvedSettings

# An observation of the type ED holds a whole document, and is not parsed.
_WANTED_SEGMENTS = re.compile(r"MSH|PID|PV1|ORC|OBR|SPM|OBX(?!(\W)\w*\1ED\W)")
_MAX_PARSED_CHARACTERS = 2**18
# These LOINC codes give the age as reported, the age at the collection of the specimen, and the age.
_AGE_CODES = ("21612-7", "35659-2", "30525-0")

# These are statuses of an observation (OBX-11, HL7's table 0085) and of an order (OBR-25, table 0123).
_WITHDRAWN = frozenset("DWX")  # It is deleted, it was wrong, or no result can be obtained.
_PENDING = frozenset("INO")
_STAGES = dict.fromkeys("PRS", Stage.PRELIMINARY) | dict.fromkeys({"C", *_WITHDRAWN}, Stage.CORRECTED)
_CANCELLED_ORDER = ("CA", "CR", "OC")  # These are values of ORC-1.

_NO_IDENTIFIER = re.compile(r"0*|9{5,}|unk(nown)?|n/?a|none|null", re.IGNORECASE)
_LOINC = re.compile(r"\d{1,7}-\d", re.ASCII)
_CODE = re.compile(r"[\w.-]{1,20}", re.ASCII)
_CODING_SYSTEM = re.compile(r"LN|SCT|SNM|SNOMED.*|PLT|PLR|L|99\w+|HL7\d{4}", re.IGNORECASE)
_NOT_CODED = "with no code"


class LaboratoryMessage(NamedTuple):
    """What one laboratory report says.

    Attributes:
        results: There is one for each test and condition that the table of tests has.
        unlisted: Each text names a test that the table lacks, or a result that it lacks for a test that it has.
    """

    results: frozenset[Result]
    unlisted: frozenset[str]


@dataclass
class _OrderSegments:
    """The segments that belong to one order (OBR)."""

    patient: Segment
    visit: Segment
    control: Segment
    request: Segment
    specimen: Segment = field(default_factory=Segment)
    observations: list[Segment] = field(default_factory=list)


class LaboratoryReader:
    """Reads ORU^R01 messages as results. `key` is the secret with which it hashes patients and orders."""

    def __init__(self, settings: ResolvedSettings, key: bytes, note: NoteIdentifiers | None = None) -> None:
        self.codes = LaboratoryCodes(settings.laboratory)
        self._settings, self._key, self._fields = settings, key, FieldReader(settings)
        self._note = note

    def read(self, content: bytes, now: dt.datetime) -> LaboratoryMessage:
        """Return the results in a message, which has no MLLP frame.

        Raises:
            MessageError: The message cannot be parsed, or a required field is missing or wrong.
        """
        message = Hl7Message(content, _WANTED_SEGMENTS, self._settings.input.encoding, _MAX_PARSED_CHARACTERS)
        header = message.first("MSH")
        if header.value(9, 2).upper() not in ("R01", ""):
            raise MessageError("MSH-9.2, the trigger event of an ORU message, is not R01", UNSUPPORTED_TYPE)
        sent, laboratory = self._fields.time_sent(header, now), read_facility(header)
        orders = _orders(message)
        ages = observations(message.all("OBX"), *_AGE_CODES) if len(message.all("PID")) == 1 else []
        reported = self._settings.calendar.date_of(min(sent, now)).isoformat()
        results: dict[tuple[str, ...], Result] = {}
        unlisted: set[str] = set()
        for order in orders:
            if not (outcomes := list(self._outcomes(order, unlisted))):
                continue
            collected = self._collection_date(order, sent, now)
            number = _order_number(order) or collected or header.value(10)
            identity = self._patient(order.patient, laboratory) or ["order", laboratory, number]
            patient = "patient-" + keyed_hash(self._key, *identity)
            order_id = "order-" + keyed_hash(self._key, patient, laboratory, number)
            if self._note:
                own = order.patient.value(3), order.visit.value(19), _order_number(order)
                self._note(order_id, Identifiers(laboratory, *own))
            request = keyed_hash(self._key, order_id, order.request.value(4) or order.request.value(4, 4))[:12]
            age = self._fields.age_group(observations(order.observations, *_AGE_CODES) or ages)
            age = age or self._fields.age_group_on(collected or reported, order.patient)
            fields = tuple(self._fields.place(order.patient, order.visit, laboratory, age).items())
            for test, condition, outcome, stage in outcomes:
                test_id = keyed_hash(self._key, order_id, *test)[:12] if test else ""
                when, ids = (int(sent.timestamp()), stage, control_sequence(header)), (order_id, request, test_id)
                result = Result(*when, patient, *ids, condition, outcome, collected, reported, fields)
                # Some senders give several organisms in observations that have the same code and sub-id.
                earlier = results.get(key := (*ids, condition))
                if earlier is None or earlier.outcome == "withdrawn" or outcome == "positive":
                    results[key] = result
        return LaboratoryMessage(frozenset(results.values()), frozenset(unlisted))

    def _outcomes(
        self, order: _OrderSegments, unlisted: set[str]
    ) -> Iterator[tuple[tuple[str, ...], str, Outcome, Stage]]:
        """Yield the test, the condition, the outcome and the stage of each result, and add to `unlisted`.

        A test is its code and its sub-id (OBX-4). The cancellation of a whole order has neither test nor condition.
        """
        order_status = order.request.value(25).upper()
        cancelled = order_status in _WITHDRAWN or order.control.value(1).upper() in _CANCELLED_ORDER
        if cancelled:
            yield (), "", "withdrawn", Stage.CORRECTED
        for observation in order.observations:
            test = observation.value(3), observation.value(3, 4)
            if not (outcomes := self.codes.outcomes(test, ())):
                is_question = observation.value(29).upper() == "QST" or test[0] in _AGE_CODES
                if not is_question and not self.codes.is_ignored(test):
                    shown = test[0] if _LOINC.fullmatch(test[0]) else _shown_code(observation.repetitions(3))
                    unlisted.add(f"test {shown}")
                continue
            name = next(code for code in test if self.codes.outcomes([code], ()))
            status = "X" if cancelled else observation.value(11).upper() or order_status
            values = [parts for parts in observation.repetitions(5) if any(parts)]
            withdrawn = status in _WITHDRAWN or (status == "C" and not values)
            if not withdrawn and (status in _PENDING or not values):
                continue
            for parts in () if withdrawn else values:
                found = self.codes.outcomes(test, result := _result_codes(parts))
                outcomes |= {condition: True for condition, is_case in found.items() if is_case}
                if not any(found.values()) and not self.codes.is_negative(result):
                    unlisted.add(f"result {_shown_code([parts])} of test {name}")
            for condition, is_case in outcomes.items():
                outcome: Outcome = "withdrawn" if withdrawn else "positive" if is_case else "negative"
                yield (name.casefold(), observation.value(4)), condition, outcome, _STAGES.get(status, Stage.FINAL)

    def _collection_date(self, order: _OrderSegments, sent: dt.datetime, now: dt.datetime) -> str:
        """Return the day on which the specimen was collected, or else received. It is "" if the message has neither."""
        times = [
            ("SPM-17, the time of collection,", order.specimen.value(17)),
            ("OBR-7, the time of collection,", order.request.value(7)),
            *(("OBX-14, the time of collection,", each.value(14)) for each in order.observations[:1]),
            ("SPM-18, the time of receipt,", order.specimen.value(18)),
            ("OBR-14, the time of receipt,", order.request.value(14)),
        ]
        for name, text in times:
            if (time := text.partition("&")[0]).strip("0"):  # The guide for these reports writes "unknown" as 0000.
                return self._fields.day(time, name, sent, now)
        return ""

    def _patient(self, patient: Segment, laboratory: str) -> list[str]:
        """Return what identifies the patient, or nothing if the message does not say who it is."""
        if self._settings.laboratory.patient == "name_and_birth_date":
            family, given = "".join(words_of(patient.value(5).partition("&")[0])), words_of(patient.value(5, 2))
            if family and given and (born := birth_date(patient)):
                return ["name", family, given[0], born.isoformat()]
        identifiers = [[*parts, "", "", "", ""] for parts in patient.repetitions(3)]
        # A record number or a patient's number lasts, while an account number changes with each visit.
        identifiers.sort(key=lambda parts: {"MR": 0, "PI": 1, "PT": 1, "AN": 3, "VN": 3}.get(parts[4].upper(), 2))
        for number, _, _, authority, *_ in identifiers:
            if not _NO_IDENTIFIER.fullmatch(number):
                name, universal_id, *_ = [*authority.split("&"), ""]
                return ["identifier", universal_id or name or laboratory, number]
        return []


def _orders(message: Hl7Message) -> list[_OrderSegments]:
    """Group the segments by order. A message may have several patients, each with several orders."""
    orders: list[_OrderSegments] = []
    patient = visit = control = Segment()
    order = None
    for name, segment in message.in_order:
        if name == "PID":
            patient, visit, control, order = segment, Segment(), Segment(), None
        elif name == "PV1":
            visit = segment
        elif name == "ORC":
            control = segment
        elif name == "OBR":
            orders.append(order := _OrderSegments(patient, visit, control, segment))
            control = Segment()
        elif name == "SPM" and order and not order.specimen.value(17):
            order.specimen = segment
        elif name == "OBX" and order:
            order.observations.append(segment)
    if not orders:
        raise MessageError("has no segment OBR, so its results belong to no order", SEQUENCE_ERROR)
    return orders


def _order_number(order: _OrderSegments) -> str:
    """Return the laboratory's number for the order, or else the specimen's number, or else the requester's number."""
    specimen = (order.specimen.value(2, 2) or order.specimen.value(2)).partition("&")[0]
    return order.request.value(3) or order.control.value(3) or specimen or order.request.value(2)


def _result_codes(parts: list[str]) -> list[str]:
    """Return the standard code and the local code of a result. A result that has neither is known by its texts."""
    return [code for code in parts[0:4:3] if code] or [*parts[1:2], *parts[4:5], *parts[8:9]]


def _shown_code(repetitions: list[list[str]]) -> str:
    """Return a code that is safe to log and store. Anything that does not come from a coding system may be personal."""
    for parts in repetitions:
        padded = [*parts, *[""] * 6]
        for code, system in ((padded[0], padded[2]), (padded[3], padded[5])):
            if _CODE.fullmatch(code) and _CODING_SYSTEM.fullmatch(system):
                return code
    return _NOT_CODED
