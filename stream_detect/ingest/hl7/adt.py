"""Read the facts about a hospital visit from an HL7 v2.5.1 ADT (admission, discharge, transfer) message.

Names, street addresses, birth dates and free text never leave this module.
"""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from zoneinfo import ZoneInfo

from stream_detect.ingest.hl7.segments import (
    MISSING_FIELD,
    SEQUENCE_ERROR,
    UNSUPPORTED_TYPE,
    Hl7Message,
    MessageError,
    Segment,
    read_time,
)
from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visit_ids import visit_id
from stream_detect.ingest.hl7.visits import (
    COMPLAINT,
    DATE,
    DIAGNOSES,
    EVENTS,
    MATCHED,
    REGION,
    SOURCE,
    Visit,
    message_rank,
)
from stream_detect.model.ages import AGE_STRATUM, age_band
from stream_detect.model.errors import quote, warn
from stream_detect.model.report import plausible_day
from stream_detect.model.series import clean_code
from stream_detect.model.settings.resolved import ResolvedSettings

# These are the LOINC codes of the observations (OBX) that hold the chief complaint and the age.
_COMPLAINT_CODE, _AGE_CODE = "8661-1", "21612-7"

# Only these segments are parsed. Other observations may be whole documents.
_WANTED_SEGMENTS = re.compile(rf"MSH|EVN|PID|PV1|DG1|OBX.{{0,300}}?(?:{_COMPLAINT_CODE}|{_AGE_CODE})")
STRATA = (AGE_STRATUM, "sex", "patient_class", "facility")

_MAX_CLOCK_ERROR = dt.timedelta(days=1)
_UNITS_IN_A_YEAR = {"a": 1, "y": 1, "mo": 12, "w": 365.25 / 7, "d": 365.25, "h": 365.25 * 24, "mi": 365.25 * 24 * 60}
# Only what looks like a code or a county's name is passed on, in case a sender has put something else in the field.
_COUNTY = re.compile(r"[\w-]{1,12}|[^\W\d](?:[^\W\d]|[ .'-]){1,29}")
_POSTCODE = re.compile(r"(\d{5})(?:[ -]?\d{4})?|(\d{3,6}|(?=.*\d)[A-Z\d]{2,4}(?: ?[A-Z\d]{2,3})?)", re.ASCII)


class VisitReader:
    """Reads ADT messages as visits. `key` is the secret with which it hashes visit numbers."""

    def __init__(self, settings: ResolvedSettings, key: bytes) -> None:
        self.syndromes = Syndromes(settings.syndrome)
        self._settings = settings
        self._key = key
        self._zone = ZoneInfo(settings.calendar.timezone)
        for stratum in settings.strata:
            if stratum not in STRATA:
                warn(f"HL7 gives the strata {', '.join(STRATA)}, so {quote(stratum)} is 'unknown' for every visit")

    def read(self, content: bytes, now: dt.datetime) -> Visit | None:
        """Return what a message, which has no MLLP frame, says about its visit.

        The result is None for an ADT event that says nothing about illness, such as a transfer.

        Raises:
            MessageError: The message cannot be parsed or is not ADT, or a required field is missing or wrong.
        """
        message = Hl7Message(content, _WANTED_SEGMENTS, self._settings.input.encoding)
        header, event, patient_visit = map(message.first, ("MSH", "EVN", "PV1"))
        if header.value(9).upper() != "ADT":
            raise MessageError("MSH-9, the message type, is not ADT", UNSUPPORTED_TYPE)
        if not (trigger := (header.value(9, 2) or event.value(1)).upper()):
            raise MessageError("MSH-9.2, the trigger event, is empty", MISSING_FIELD)
        if trigger not in EVENTS:
            return None
        if (found := len(message.all("PV1"))) != 1:
            raise MessageError(f"has {found} segments PV1, and needs one", SEQUENCE_ERROR)
        if not (number := patient_visit.value(19)):
            raise MessageError("PV1-19, the visit number, is empty", MISSING_FIELD)
        facility = _facility(event, header)
        sent = self._time_sent(header, now)
        fields = {
            DATE: self._visit_date(patient_visit, sent, now),
            SOURCE: facility,
            REGION: self._region(message.first("PID"), facility),
            **{name: self._stratum(name, message, facility) for name in self._settings.strata},
        }
        findings = list(self._syndrome_facts(message))
        facts = [f"{name}={value}" for name, value in fields.items() if value]
        facts += [f"{name}={syndrome}" for name, syndrome in findings]
        if (calendar := self._settings.calendar).count_on == "report_date":
            facts += [f"{MATCHED} {syndrome}={calendar.date_of(sent)}" for _, syndrome in findings if syndrome]
        sequence = re.search(r"(\d{1,3})\D*$", header.value(10)[-50:], re.ASCII)
        rank = message_rank(sent, trigger, int(sequence[1]) if sequence else 0)
        return Visit(visit_id(self._key, facility, number), dict.fromkeys(facts, rank))

    def _time_sent(self, header: Segment, now: dt.datetime) -> dt.datetime:
        field = "MSH-7, the time of the message,"
        sent = read_time(header.value(7), field)
        sent = sent.replace(tzinfo=sent.tzinfo or self._zone)
        # A message from the future would outrank every later message of the visit.
        if sent > now + _MAX_CLOCK_ERROR:
            raise MessageError(f"{field} is over a day in the future")
        if sent.year <= 1970:
            raise MessageError(f"{field} is before 1971")
        return sent

    def _visit_date(self, patient_visit: Segment, sent: dt.datetime, now: dt.datetime) -> str:
        """Return the day of the visit in the monitor's time zone, as ISO text."""
        calendar, field, text = self._settings.calendar, "PV1-44, the time of the visit,", patient_visit.value(44)
        moment = read_time(text, field)
        if not text[8:9].isdigit():  # A date with no time of day is the same in every time zone.
            moment = moment.replace(tzinfo=None)
        elif moment.tzinfo is None:  # In HL7, the offset of MSH-7 applies to the whole message.
            moment = moment.replace(tzinfo=sent.tzinfo)
        try:
            day = calendar.day_of(moment) if 1 < moment.year < dt.MAXYEAR else moment.toordinal()
            return dt.date.fromordinal(plausible_day(day, calendar.day_of(now), calendar)).isoformat()
        except ValueError as error:
            raise MessageError(f"{field} {error}") from None

    def _region(self, patient: Segment, facility: str) -> str:
        match self._settings.hl7.region:
            case "facility":
                return facility
            case "zip":
                codes = (_POSTCODE.fullmatch(text.upper()) for text in patient.values(11, 5))
                return next((code[1] or code[2] for code in codes if code), "")
            case "county":
                counties = (text.partition("&")[0] for text in patient.values(11, 9))
                known = self._settings.regions
                return next((text for text in counties if text in known or _COUNTY.fullmatch(text)), "")

    def _stratum(self, name: str, message: Hl7Message, facility: str) -> str:
        if name == AGE_STRATUM:
            return self._age_group(message)
        if name == "sex":
            return _code_letter(message.first("PID").value(8), "FMOAN")
        if name == "patient_class":
            return _code_letter(message.first("PV1").value(2), "EIOPRBCN")
        return facility if name == "facility" else ""

    def _age_group(self, message: Hl7Message) -> str:
        """Return the patient's age band. An age that cannot be read gives "", and the visit still counts."""
        for observation in _observations(message, _AGE_CODE):
            unit = observation.value(6).lower() or "a"
            with suppress(ValueError, StopIteration):
                units_in_a_year = next(number for start, number in _UNITS_IN_A_YEAR.items() if unit.startswith(start))
                age = float(observation.value(5) or observation.value(5, 2))  # The type SN has it second.
                return age_band(age / units_in_a_year, self._settings.input.age_bands)
        return ""

    def _syndrome_facts(self, message: Hl7Message) -> Iterator[tuple[str, str]]:
        """Yield a pair (field, syndrome) for each match, and (field, "") for each of the two fields that is present."""
        # Every component is read: a coded complaint has its text in the ninth, or in the second.
        texts = (parts for each in _observations(message, _COMPLAINT_CODE) for parts in each.repetitions(5))
        if complaint := "\n".join(part for parts in texts for part in parts if part):
            yield from ((COMPLAINT, name) for name in ("", *self.syndromes.in_complaint(complaint)))
        if diagnoses := " ".join(code for segment in message.all("DG1") for code in _icd10_codes(segment)):
            yield from ((DIAGNOSES, name) for name in ("", *self.syndromes.in_diagnoses(diagnoses)))


def _facility(event: Segment, header: Segment) -> str:
    """Return the facility's universal id, such as its NPI. Its name, which has many spellings, is the second choice."""
    if not (facility := event.value(7, 2) or event.value(7) or header.value(4, 2) or header.value(4)):
        raise MessageError("EVN-7 and MSH-4, which name the facility, are both empty", MISSING_FIELD)
    try:
        return clean_code(facility)
    except ValueError as error:
        raise MessageError(f"the facility in EVN-7 or MSH-4 {error}") from None


def _observations(message: Hl7Message, code: str) -> list[Segment]:
    return [segment for segment in message.all("OBX") if code in (segment.value(3), segment.value(3, 4))]


def _icd10_codes(diagnosis: Segment) -> Iterator[str]:
    """Yield the codes of a diagnosis, except ICD-9 codes: those that start with E or V would be taken for ICD-10."""
    for first in (1, 4):
        for code, system in zip(diagnosis.values(3, first), diagnosis.values(3, first + 2), strict=True):
            if code and not re.match(r"I(CD)?-?9", system or diagnosis.value(2), re.IGNORECASE):
                yield code


def _code_letter(text: str, valid: str) -> str:
    """Return the first letter of the text as a capital if it is one of the valid codes, and otherwise ""."""
    return text[0].upper() if text and text[0].upper() in valid else ""
