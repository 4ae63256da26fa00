"""Close periods by hand, for `stream-detect close`. This ends a replay, which the watermark cannot do."""

import asyncio
import datetime as dt
import time
from collections.abc import Callable

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.producer import open_producer
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, ServiceError
from stream_detect.model.topic_names import CLOSES, REPORTS
from stream_detect.runtime.outages import through_failover
from stream_detect.store.database import Database, open_database
from stream_detect.store.fingerprints import stored_calendar
from stream_detect.store.overview import Overview, read_overview
from stream_detect.worker.sealing import seal_by_hand

NO_WORKER_TIMEOUT_SECONDS = 20.0


async def close_through(environment: Environment, through: int, on_wait: Callable[[str], None]) -> Overview:
    """Wait until the topic is counted, seal the periods up to one, and wait until their alarms are published.

    Args:
        through: The last period to close, from `period_to_close`.
        on_wait: Is given a line about the progress, again and again while the workers catch up.
    """
    async with open_database(environment.redis, environment.prefix) as database, open_broker(environment) as broker:
        calendar = stored_calendar((await _wait(database, lambda now: "topic" in now.meta)).meta)
        topic = await broker.topic(REPORTS)
        ends = await broker.end_offsets(topic)

        def counted(now: Overview) -> bool:
            left = sum(max(0, end - now.offsets.get(partition, 0)) for partition, end in ends.items())
            on_wait(f"Counting: {left:,} messages to go")
            return not left and topic.may_be(now.meta.get("topic"))

        def published(now: Overview) -> bool:
            on_wait(f"Assessing: {calendar.label(now.assessed) if now.assessed else 'starting'}")
            return now.assessed >= min(through, now.sealed) and not any(now.outbox)

        async def close() -> Overview:
            while True:
                if (overview := await _wait(database, counted)).sealed >= through:
                    # A failover of Redis can undo a seal that no worker has assessed yet. It is then made again.
                    if (overview := await _wait(database, published)).sealed >= through:
                        return overview
                elif notices := await seal_by_hand(database, calendar, overview, through):
                    await broker.topic(CLOSES)
                    async with open_producer(environment) as producer:
                        await producer.announce(notices)
                elif counted(overview := await read_overview(database)) and not overview.sealed:
                    raise ServiceError(f"nothing to close: no report up to {calendar.label(through)} has been counted")

        return await through_failover(close)


async def period_to_close(environment: Environment, read_date: Callable[[Calendar], dt.date]) -> tuple[int, str | None]:
    """Return the period that holds a date, and a warning if reports may still come for it.

    Args:
        read_date: Returns that date. It is given the workers' calendar, so the caller needs no settings.
    """
    async with open_database(environment.redis, environment.prefix) as database, open_broker(environment):
        overview = await _wait(database, lambda now: "topic" in now.meta)
    date = read_date(calendar := stored_calendar(overview.meta))
    today, period = calendar.date_of(dt.datetime.now(dt.UTC)), calendar.period_holding(date)
    if period > calendar.period_holding(today):
        raise InputError(f"--through: '{date}' is in the future (today is {today}), and a close cannot be undone")
    if calendar.deadline(period) < today.toordinal() or period <= overview.sealed:
        return period, None
    return (
        period,
        f"the deadline of {calendar.label(period)} has not passed; reports that still come for it will be late",
    )


async def _wait(database: Database, done: Callable[[Overview], bool]) -> Overview:
    """Return the first overview that is `done`, or raise `ServiceError` if no worker is running."""
    worker_seen = time.monotonic()
    while not done(overview := await read_overview(database)):
        if overview.workers:
            worker_seen = time.monotonic()
        elif time.monotonic() - worker_seen > NO_WORKER_TIMEOUT_SECONDS:
            raise ServiceError("no worker is running on this monitor; start `stream-detect worker`, and close again")
        await asyncio.sleep(0.05)
    return overview
