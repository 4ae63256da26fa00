"""An HL7 v2.5.1 ADT message as a visit. Names, addresses, birth dates and free text go no further than this."""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from zoneinfo import ZoneInfo

from stream_detect.ingest.hl7.segments import Message, MessageError, Segment, read_time
from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visit_ids import visit_id
from stream_detect.ingest.hl7.visits import COMPLAINT, DATE, DIAGNOSES, EVENTS, MATCHED, REGION, SOURCE, Visit, stamp_of
from stream_detect.model.ages import AGE_STRATUM, age_band
from stream_detect.model.errors import quote, warn
from stream_detect.model.report import plausible_day
from stream_detect.model.series import clean_code
from stream_detect.model.settings.resolved import ResolvedSettings

_COMPLAINT_CODE, _AGE_CODE = "8661-1", "21612-7"

SEGMENTS = re.compile(rf"MSH|EVN|PID|PV1|DG1|OBX.{{0,300}}?(?:{_COMPLAINT_CODE}|{_AGE_CODE})")
STRATA = (AGE_STRATUM, "sex", "patient_class", "facility")

_CLOCK_ERROR = dt.timedelta(days=1)
_IN_A_YEAR = {"a": 1, "y": 1, "mo": 12, "w": 365.25 / 7, "d": 365.25, "h": 365.25 * 24, "mi": 365.25 * 24 * 60}
# Only what looks like a code or a county's name is passed on, in case a sender has put something else in the field.
_COUNTY = re.compile(r"[\w-]{1,12}|[^\W\d](?:[^\W\d]|[ .'-]){1,29}")
_POSTCODE = re.compile(r"(\d{5})(?:[ -]?\d{4})?|(\d{3,6}|(?=.*\d)[A-Z\d]{2,4}(?: ?[A-Z\d]{2,3})?)", re.ASCII)


class VisitReader:
    def __init__(self, settings: ResolvedSettings, key: bytes) -> None:
        self.syndromes = Syndromes(settings.syndrome)
        self._settings = settings
        self._key = key
        self._zone = ZoneInfo(settings.calendar.timezone)
        for stratum in settings.strata:
            if stratum not in STRATA:
                warn(f"HL7 gives the strata {', '.join(STRATA)}, so {quote(stratum)} is 'unknown' for every visit")

    def read(self, message: Message, now: dt.datetime) -> Visit | None:
        """None for an ADT event that says nothing of a visit's illness, such as a transfer. Raises MessageError."""
        header, event, stay = map(message.first, ("MSH", "EVN", "PV1"))
        if header.value(9).upper() != "ADT":
            raise MessageError("MSH-9, the message type, is not ADT", 200)
        if not (trigger := (header.value(9, 2) or event.value(1)).upper()):
            raise MessageError("MSH-9.2, the trigger event, is empty", 101)
        if trigger not in EVENTS:
            return None
        if len(message.all("PV1")) != 1:
            raise MessageError(f"has {len(message.all('PV1'))} segments PV1, and needs one", 100)
        if not (number := stay.value(19)):
            raise MessageError("PV1-19, the visit number, is empty", 101)
        facility = _facility(event, header)
        sent = self._sent(header, now)
        fields = {
            DATE: self._date(stay, sent, now),
            SOURCE: facility,
            REGION: self._region(message.first("PID"), facility),
            **{name: self._stratum(name, message, facility) for name in self._settings.strata},
        }
        findings = list(self._findings(message))
        facts = [f"{name}={value}" for name, value in fields.items() if value]
        facts += [f"{name}={syndrome}" for name, syndrome in findings]
        if (calendar := self._settings.calendar).count_on == "report_date":
            facts += [f"{MATCHED} {syndrome}={calendar.date_of(sent)}" for _, syndrome in findings if syndrome]
        sequence = re.search(r"(\d{1,3})\D*$", header.value(10)[-50:], re.ASCII)
        stamp = stamp_of(sent, trigger, int(sequence[1]) if sequence else 0)
        return Visit(visit_id(self._key, facility, number), dict.fromkeys(facts, stamp))

    def _sent(self, header: Segment, now: dt.datetime) -> dt.datetime:
        sent = read_time(header.value(7), "MSH-7, the time of the message,")
        sent = sent.replace(tzinfo=sent.tzinfo or self._zone)
        # It would outrank every later message of the visit.
        if sent > now + _CLOCK_ERROR:
            raise MessageError("MSH-7, the time of the message, is over a day in the future")
        if sent.year <= 1970:
            raise MessageError("MSH-7, the time of the message, is before 1971")
        return sent

    def _date(self, stay: Segment, sent: dt.datetime, now: dt.datetime) -> str:
        calendar, field, text = self._settings.calendar, "PV1-44, the time of the visit,", stay.value(44)
        moment = read_time(text, field)
        if not text[8:9].isdigit():  # a day is that day in every zone
            moment = moment.replace(tzinfo=None)
        elif moment.tzinfo is None:  # HL7 has MSH-7's offset stand for the whole message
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
                return next(
                    (text for text in counties if text in self._settings.regions or _COUNTY.fullmatch(text)), ""
                )

    def _stratum(self, name: str, message: Message, facility: str) -> str:
        if name == AGE_STRATUM:
            return self._age_group(message)
        if name == "sex":
            return _letter(message.first("PID").value(8), "FMOAN")
        if name == "patient_class":
            return _letter(message.first("PV1").value(2), "EIOPRBCN")
        return facility if name == "facility" else ""

    def _age_group(self, message: Message) -> str:
        """An age that cannot be read is unknown: the visit counts all the same."""
        for observation in _observations(message, _AGE_CODE):
            unit = observation.value(6).lower() or "a"
            with suppress(ValueError, StopIteration):
                in_a_year = next(number for start, number in _IN_A_YEAR.items() if unit.startswith(start))
                age = float(observation.value(5) or observation.value(5, 2))  # the latter in the type SN
                return age_band(age / in_a_year, self._settings.input.age_bands)
        return ""

    def _findings(self, message: Message) -> Iterator[tuple[str, str]]:
        # Every component is read: a coded complaint has its text in the ninth, or in the second.
        texts = (parts for each in _observations(message, _COMPLAINT_CODE) for parts in each.repetitions(5))
        if complaint := "\n".join(part for parts in texts for part in parts if part):
            yield from ((COMPLAINT, name) for name in ("", *self.syndromes.in_complaint(complaint)))
        if diagnoses := " ".join(code for segment in message.all("DG1") for code in _icd10_codes(segment)):
            yield from ((DIAGNOSES, name) for name in ("", *self.syndromes.in_diagnoses(diagnoses)))


def _facility(event: Segment, header: Segment) -> str:
    """By its universal id, such as its NPI, if it has one: a name is spelt in many ways."""
    if not (facility := event.value(7, 2) or event.value(7) or header.value(4, 2) or header.value(4)):
        raise MessageError("EVN-7 and MSH-4, which name the facility, are both empty", 101)
    try:
        return clean_code(facility)
    except ValueError as error:
        raise MessageError(f"the facility in EVN-7 or MSH-4 {error}") from None


def _observations(message: Message, code: str) -> list[Segment]:
    return [segment for segment in message.all("OBX") if code in (segment.value(3), segment.value(3, 4))]


def _icd10_codes(diagnosis: Segment) -> Iterator[str]:
    """ICD-9's codes that start with E or V look like ICD-10's, and mean something else."""
    for first in (1, 4):
        for code, system in zip(diagnosis.values(3, first), diagnosis.values(3, first + 2), strict=True):
            if code and not re.match(r"I(CD)?-?9", system or diagnosis.value(2), re.IGNORECASE):
                yield code


def _letter(text: str, valid: str) -> str:
    return text[0].upper() if text and text[0].upper() in valid else ""
