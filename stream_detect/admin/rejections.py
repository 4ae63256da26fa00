"""Read `case-reports.rejected` and send again what can now be counted, for `stream-detect rejected`."""

import datetime as dt
import hashlib
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import msgspec

from stream_detect.config.environment import Environment
from stream_detect.ingest.messages import ReportDecoder
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.producer import open_producer
from stream_detect.kafka.topic_reader import read_between
from stream_detect.model.errors import warn
from stream_detect.model.report import Rejection
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REJECTED, REPORTS
from stream_detect.store.database import open_database
from stream_detect.store.ledger.counts import already_counted


class Resent(NamedTuple):
    """How many rejected messages were sent again, and how many were left out for each reason."""

    sent: int
    counted_since: int
    still_invalid: int


async def read_rejections(environment: Environment, reasons: Sequence[str]) -> AsyncIterator[list[Rejection]]:
    """Yield, in batches, the rejections that are on the topic now. With no `reasons`, yield all of them.

    A crash can put a rejection on the topic twice, but each is yielded once.
    """
    seen: set[bytes] = set()
    async for values in _values(environment):
        fresh = []
        for value in values:
            try:
                rejection = msgspec.json.decode(value or b"", type=Rejection)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                warn(f"{environment.name(REJECTED)} holds a message that no worker wrote; it is skipped")
                continue
            origin = _digest(b"%d %d " % (rejection.partition, rejection.offset) + (rejection.value or b""))
            if origin not in seen and (not reasons or rejection.reason in reasons):
                fresh.append(rejection)
            seen.add(origin)
        yield fresh


async def resend(environment: Environment, settings: ResolvedSettings, reasons: Sequence[str]) -> Resent:
    """Send again each rejected message that now reads as a report and has not been counted since."""
    decoder, today = ReportDecoder(settings), settings.calendar.day_of(dt.datetime.now(dt.UTC))
    sent: set[bytes] = set()
    counted = invalid = 0
    async with (
        open_database(environment.redis, environment.prefix) as database,
        open_broker(environment),
        open_producer(environment) as producer,
    ):
        async for rejections in read_rejections(environment, reasons):
            values = [rejection.value or b"" for rejection in rejections]
            reports, faults = decoder.decode(values, today)
            known = await already_counted(database, list(zip(reports.id, reports.revision.tolist(), strict=True)))
            counted, invalid = counted + sum(known), invalid + len(faults)
            due = {
                digest: (report_id.encode(), values[index])
                for index, report_id, is_known in zip(reports.message, reports.id, known, strict=True)
                if not is_known and (digest := _digest(values[index])) not in sent
            }
            await producer.publish(REPORTS, due.values())
            sent.update(due)
    return Resent(len(sent), counted, invalid)


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=12).digest()


async def _values(environment: Environment) -> AsyncIterator[list[bytes | None]]:
    async with open_broker(environment) as broker:
        if (topic := await broker.find(REJECTED)) is None:
            return
        firsts, ends = await broker.first_offsets(topic), await broker.end_offsets(topic)
    async for messages in read_between(environment, topic.name, firsts, ends):
        yield [message.value for message in messages]
