"""Publishing files' reports, as news or as history."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import RedisError

from stream_detect.feeds.publication import Publication
from stream_detect.model.errors import warn
from stream_detect.model.setup import Setup
from stream_detect.monitor.strays import last_period
from stream_detect.store.database import open_database
from stream_detect.store.identity import layout_difference
from stream_detect.store.overview import read_overview
from stream_detect.stream.batches import HISTORY_HEADER
from stream_detect.stream.broker import open_broker
from stream_detect.stream.environment import REPORTS, Environment
from stream_detect.stream.outlet import open_outlet


async def send_reports(
    environment: Environment, setup: Setup, publication: Publication, *, history: bool, on_sent: Callable[[int], None]
) -> None:
    """History raises no alarm for its conditions, up to the last period that it has a report for."""
    await _check_against_monitor(environment, setup)
    async with open_broker(environment) as broker:
        await broker.create_topics(setup.settings.stream.partitions)
    calendar = setup.calendar
    last = calendar.first_date(last_period(sorted(set(publication.columns.periods(calendar).tolist())), calendar))
    headers = [(HISTORY_HEADER, last.isoformat().encode())] if history else []
    async with open_outlet(environment) as outlet:
        # Waiting for each chunk keeps the partitions in step, as the watermark expects of one source.
        for chunk in publication.messages():
            await outlet.publish(REPORTS, chunk, headers)
            on_sent(len(chunk))


async def _check_against_monitor(environment: Environment, setup: Setup) -> None:
    """A file read with other strata or weeks would be counted wrongly. A sender need not have access to Redis."""
    if environment.redis != Environment.redis:
        with suppress(RedisError, TimeoutError):
            async with asyncio.timeout(2), open_database(environment.redis, environment.prefix) as database:
                if difference := layout_difference((await read_overview(database)).meta, setup):
                    warn(f"{difference}. Give this command the workers' settings with --config.")
