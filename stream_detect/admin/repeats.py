"""Tell a sender, before Kafka has the reports, how many of them will be dropped although their content has changed."""

import asyncio
import datetime as dt
from contextlib import suppress

from redis.exceptions import RedisError

from stream_detect.config.environment import Environment
from stream_detect.ingest.messages import ReportDecoder
from stream_detect.ingest.send_order import OrderedReports
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import open_database
from stream_detect.store.ledger.counts import differs_from_counted

_ANSWER_SECONDS = 5


async def count_differing(environment: Environment, settings: ResolvedSettings, reports: OrderedReports) -> int:
    """Return the number of reports that have been counted with the same id and revision, but with other content.

    A sender needs only Kafka, so the count just stops if Redis fails. The workers find every such report in any case.
    """
    decoder, today, total = ReportDecoder(settings), settings.calendar.day_of(dt.datetime.now(dt.UTC)), 0
    with suppress(RedisError, TimeoutError):
        async with open_database(environment.redis, environment.prefix) as database:
            for chunk in reports.messages():
                decoded, _ = decoder.decode([value for _, value in chunk], today)
                async with asyncio.timeout(_ANSWER_SECONDS):
                    total += sum(await differs_from_counted(database, decoded, decoder.series_sources))
    return total
