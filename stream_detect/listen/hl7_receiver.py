"""Read HL7 messages, publish their reports and acknowledge them, for both the MLLP server and the HTTP server."""

import asyncio
import datetime as dt
import logging
from collections.abc import Sequence
from typing import NamedTuple

from stream_detect.ingest.hl7.laboratory_cases import laboratory_reports
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.ingest.hl7.oru import LaboratoryMessage
from stream_detect.ingest.hl7.segments import MessageError
from stream_detect.ingest.hl7.visits import Visit, visit_reports
from stream_detect.listen.acknowledgements import acknowledgement
from stream_detect.listen.metrics import ProtocolMetrics, UncountedReason
from stream_detect.listen.publisher import ReportPublisher, UnavailableError
from stream_detect.model.report import Report

log = logging.getLogger(__name__)

_MOST_CODES_LOGGED = 1000


class Answers(NamedTuple):
    """The acknowledgement of each message, in order, and how many of them are rejections."""

    acknowledgements: list[bytes]
    rejected: int


class Hl7Receiver:
    """Takes the HL7 messages of all senders of one listener."""

    def __init__(self, reader: MessageReader, publisher: ReportPublisher) -> None:
        self._reader, self._publisher, self._settings = reader, publisher, reader.settings
        self._logged_codes: set[str] = set()

    async def receive(self, messages: Sequence[bytes], peer: str, metrics: ProtocolMetrics) -> Answers:
        """Publish the messages' reports in one trip to Kafka, and then return their answers.

        Raises:
            UnavailableError: Kafka or Redis did not answer, so the sender must send all of the messages again.
        """
        now, visits, laboratory, errors = dt.datetime.now(dt.UTC), [], [], {}
        for index, message in enumerate(messages):
            try:
                if isinstance(found := self._reader.read(message, now), Visit):
                    visits.append(found)
                elif found:
                    laboratory.append(found)
            except MessageError as error:
                errors[index] = error
            await asyncio.sleep(0)  # Parsing takes a millisecond, so let other senders have a turn.
        try:
            uncounted = await self._publish(visits, laboratory, now)
        except UnavailableError:
            metrics.record("unavailable", len(messages))
            raise
        metrics.record("accepted", accepted := len(visits) + len(laboratory))
        metrics.record("rejected", len(errors))
        metrics.record("ignored", len(messages) - accepted - len(errors))
        for reason in uncounted:
            metrics.record_uncounted(reason)
        for cause in dict.fromkeys(map(str, errors.values())):
            log.warning("Rejected a message from %s: %s.", peer, cause)
        return Answers([acknowledgement(each, errors.get(at), now) for at, each in enumerate(messages)], len(errors))

    async def _publish(
        self, visits: Sequence[Visit], laboratory: Sequence[LaboratoryMessage], now: dt.datetime
    ) -> list[UncountedReason]:
        """Publish the reports, and return a reason for each message that gave nothing to count."""
        reports, today = await self._laboratory_reports(laboratory), self._settings.calendar.date_of(now)
        uncounted: list[UncountedReason] = []
        for visit in (merged := await self._publisher.merge_visits(visits)):
            reports += (new := visit_reports(visit, self._reader.visits.syndromes, self._settings, today))
            if not any(report.count for report in new):
                uncounted.append("no_complaint" if visit.is_blank else "no_syndrome")
        unlisted = {code for message in laboratory for code in message.unlisted}
        await self._publisher.note_uncounted(merged, unlisted, now)
        await self._publisher.publish(reports)
        if (new_codes := unlisted - self._logged_codes) and len(self._logged_codes) < _MOST_CODES_LOGGED:
            self._logged_codes |= new_codes
            log.warning("[laboratory] lacks these codes, so they give no case: %s.", ", ".join(sorted(new_codes)))
        for message in laboratory:
            if message.unlisted and not any(result.outcome == "positive" for result in message.results):
                if any(code.startswith("result") for code in message.unlisted):
                    uncounted.append("unlisted_result")
                elif not message.results:
                    uncounted.append("unlisted_test")
        return uncounted

    async def _laboratory_reports(self, messages: Sequence[LaboratoryMessage]) -> list[Report]:
        if not (results := frozenset(result for message in messages for result in message.results)):
            return []
        stored = await self._publisher.merge_results(results, self._reader.seconds_to_keep_results)
        windows = self._reader.laboratory.codes.windows
        return list(laboratory_reports([message.results for message in messages], stored, windows, self._settings))
