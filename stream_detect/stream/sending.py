"""Publishing files' reports, as news or as history."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import RedisError

from stream_detect.feeds.publication import Publication
from stream_detect.model.errors import ServiceError, warn
from stream_detect.model.setup import Setup
from stream_detect.monitor.strays import last_period
from stream_detect.store.database import open_database
from stream_detect.store.identity import layout_difference
from stream_detect.store.overview import Overview, read_overview
from stream_detect.stream.batches import HISTORY_HEADER
from stream_detect.stream.broker import open_broker
from stream_detect.stream.environment import REPORTS, Environment
from stream_detect.stream.outlet import open_outlet


async def send_reports(
    environment: Environment, setup: Setup, publication: Publication, *, history: bool, on_sent: Callable[[int], None]
) -> None:
    """History raises no alarm for its conditions, up to the last period that it has a report for."""
    async with open_broker(environment) as broker:
        await broker.create_topics(setup.settings.stream.partitions)
    if overview := await _stored_state(environment):
        _warn_of_surprises(overview, setup, publication, history=history)
    calendar = setup.calendar
    last = calendar.first_date(last_period(sorted(set(publication.columns.periods(calendar).tolist())), calendar))
    headers = [(HISTORY_HEADER, last.isoformat().encode())] if history else []
    async with open_outlet(environment) as outlet:
        # Waiting for each chunk keeps the partitions in step, as the watermark expects of one source.
        for chunk in publication.messages():
            await outlet.publish(REPORTS, chunk, headers)
            on_sent(len(chunk))


async def _stored_state(environment: Environment) -> Overview | None:
    """For warnings only: a sender need not have access to Redis."""
    with suppress(RedisError, ServiceError, TimeoutError):
        async with asyncio.timeout(2), open_database(environment.redis, environment.prefix) as database:
            return await read_overview(database)
    return None


def _warn_of_surprises(overview: Overview, setup: Setup, publication: Publication, *, history: bool) -> None:
    if difference := layout_difference(overview.meta, setup):
        warn(f"{difference}. Give this command the workers' settings with --config.")
    elif not history and (closed := int((publication.columns.pages(setup.calendar) <= overview.sealed).sum())):
        warn(
            f"the monitor is closed through {setup.calendar.label(overview.sealed)}, which covers {closed:,} of these "
            "reports. Any that are new will be late: they reach baselines, but raise no alarm."
        )
