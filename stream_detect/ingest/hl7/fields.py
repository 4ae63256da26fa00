"""Read the fields that visits and laboratory reports share: times, the facility, the region and the strata."""

import datetime as dt
import re
from collections.abc import Iterable
from contextlib import suppress
from zoneinfo import ZoneInfo

from stream_detect.ingest.hl7.segments import MISSING_FIELD, MessageError, Segment, read_time
from stream_detect.ingest.hl7.visits import REGION, SOURCE
from stream_detect.model.ages import AGE_STRATUM, age_band
from stream_detect.model.errors import quote, warn
from stream_detect.model.report import plausible_day
from stream_detect.model.series import clean_code
from stream_detect.model.settings.resolved import ResolvedSettings

STRATA = (AGE_STRATUM, "sex", "patient_class", "facility")

_MAX_CLOCK_ERROR = dt.timedelta(days=1)
_UNITS_IN_A_YEAR = {"a": 1, "y": 1, "mo": 12, "w": 365.25 / 7, "d": 365.25, "h": 365.25 * 24, "mi": 365.25 * 24 * 60}
# Only what looks like a code or a county's name is passed on, in case a sender has put something else in the field.
_COUNTY = re.compile(r"[\w-]{1,12}|[^\W\d](?:[^\W\d]|[ .'-]){1,29}")
_POSTCODE = re.compile(r"(\d{5})(?:[ -]?\d{4})?|(\d{3,6}|(?=.*\d)[A-Z\d]{2,4}(?: ?[A-Z\d]{2,3})?)", re.ASCII)


class FieldReader:
    """Reads the fields whose meaning depends on the settings. It warns of a stratum that HL7 does not give."""

    def __init__(self, settings: ResolvedSettings) -> None:
        self._settings = settings
        self._zone = ZoneInfo(settings.calendar.timezone)
        for stratum in settings.strata:
            if stratum not in STRATA:
                warn(f"HL7 gives the strata {', '.join(STRATA)}, so {quote(stratum)} is 'unknown' in every report")

    def time_sent(self, header: Segment, now: dt.datetime) -> dt.datetime:
        """Return the time of the message, with a time zone."""
        field = "MSH-7, the time of the message,"
        sent = read_time(header.value(7), field)
        sent = sent.replace(tzinfo=sent.tzinfo or self._zone)
        # A message from the future would outrank every later message.
        if sent > now + _MAX_CLOCK_ERROR:
            raise MessageError(f"{field} is over a day in the future")
        if sent.year <= 1970:
            raise MessageError(f"{field} is before 1971")
        return sent

    def day(self, text: str, field: str, sent: dt.datetime, now: dt.datetime) -> str:
        """Return the day of an HL7 time in the monitor's time zone, as ISO text. `field` names it in an error."""
        calendar = self._settings.calendar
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

    def place(self, patient: Segment, visit: Segment, facility: str, age_group: str) -> dict[str, str]:
        """Return the source, the region and the configured strata, without those that the segments do not state."""
        strata = {
            AGE_STRATUM: age_group,
            "sex": _code_letter(patient.value(8), "FMOAN"),
            "patient_class": _code_letter(visit.value(2), "EIOPRBCN"),
            "facility": facility,
        }
        fields = {SOURCE: facility, REGION: self._region(patient, facility)}
        fields |= {name: strata.get(name, "") for name in self._settings.strata}
        return {name: value for name, value in fields.items() if value}

    def age_group(self, ages: Iterable[Segment]) -> str:
        """Return the band of the first of these observations of age that can be read, or else ""."""
        for observation in ages:
            unit = observation.value(6).lower() or "a"
            with suppress(ValueError, StopIteration):
                units_in_a_year = next(number for start, number in _UNITS_IN_A_YEAR.items() if unit.startswith(start))
                age = float(observation.value(5) or observation.value(5, 2))  # The type SN has it second.
                return age_band(age / units_in_a_year, self._settings.input.age_bands)
        return ""

    def age_group_on(self, day: str, patient: Segment) -> str:
        """Return the patient's age band on an ISO day, or "" if the birth date is missing or impossible."""
        if born := birth_date(patient):
            date = dt.date.fromisoformat(day)
            years = date.year - born.year - ((date.month, date.day) < (born.month, born.day))
            with suppress(ValueError):
                return age_band(years, self._settings.input.age_bands)
        return ""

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


def birth_date(patient: Segment) -> dt.date | None:
    """Return PID-7, or None if it is not a whole date."""
    try:
        return read_time(patient.value(7)[:8], "PID-7").date()
    except MessageError:
        return None


def read_facility(header: Segment, event: Segment | None = None) -> str:
    """Return the facility's universal id, such as its NPI. Its name, which has many spellings, is the second choice.

    The facility in the segment EVN of a visit comes before the one that sent the message.
    """
    fields = "EVN-7 or MSH-4" if event else "MSH-4"
    treating = (event.value(7, 2) or event.value(7)) if event else ""
    if not (facility := treating or header.value(4, 2) or header.value(4)):
        raise MessageError(f"names no facility in {fields}", MISSING_FIELD)
    try:
        return clean_code(facility)
    except ValueError as error:
        raise MessageError(f"the facility in {fields} {error}") from None


def control_sequence(header: Segment) -> int:
    """Return the last three digits of the control id (MSH-10), which order messages that have the same time."""
    digits = re.search(r"(\d{1,3})\D*$", header.value(10)[-50:], re.ASCII)
    return int(digits[1]) if digits else 0


def observations(segments: Iterable[Segment], *codes: str) -> list[Segment]:
    """Return the observations (OBX) that have one of the codes, as their standard code or as their other one."""
    return [segment for segment in segments if segment.value(3) in codes or segment.value(3, 4) in codes]


def _code_letter(text: str, valid: str) -> str:
    """Return the first letter of the text as a capital if it is one of the valid codes, and otherwise ""."""
    return text[0].upper() if text and text[0].upper() in valid else ""
