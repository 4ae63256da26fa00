"""Publish the reports in files to Kafka, for `stream-detect send` and `stream-detect load`."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import msgspec
from redis.exceptions import RedisError

from stream_detect.config.environment import Environment
from stream_detect.ingest.send_order import OrderedReports
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.producer import open_producer
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, ServiceError, warn
from stream_detect.model.laboratory_result import Result
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import HISTORY_HEADER, REPLACE_HEADER, REPORTS
from stream_detect.monitor.counts.date_outliers import end_of_history
from stream_detect.store.database import open_database
from stream_detect.store.fingerprints import layout_difference, stored_calendar, stored_strata
from stream_detect.store.hl7_feed import remember_results
from stream_detect.store.overview import Overview, read_overview

_SETTINGS_THAT_CHANGE_ROWS = ("calendar.weeks", "calendar.timezone", "series.strata")


async def find_monitor(environment: Environment) -> Overview | None:
    """Return the monitor's overview, or None if Redis cannot be reached or no worker has started.

    Neither is an error, because a sender needs only Kafka.
    """
    with suppress(RedisError, ServiceError, TimeoutError):
        async with asyncio.timeout(2), open_database(environment.redis, environment.prefix) as database:
            return overview if (overview := await read_overview(database)).meta else None
    return None


async def remember_sent_results(
    environment: Environment, results: frozenset[Result], seconds: int
) -> frozenset[Result]:
    """Share laboratory results with listeners and later runs, and return all that is known of the same patients.

    A sender needs only Kafka, so it warns and goes on if Redis cannot be reached.
    """
    try:
        async with open_database(environment.redis, environment.prefix) as database:
            return await remember_results(database, results, seconds)
    except RedisError:
        warn(
            "Redis cannot be reached, so a patient who is also positive in another file or at a listener may count "
            "twice. To mend that, send these files again when Redis is back."
        )
        return results


def settings_of_monitor(monitor: Overview, settings: ResolvedSettings, *, given: bool) -> ResolvedSettings:
    """Return the settings with the monitor's calendar and strata.

    Rows that are read with other strata get other ids, and would count twice when they are sent again correctly. So if
    the user has `given` settings that differ from the monitor's, raise `InputError`.
    """
    if given and (difference := layout_difference(monitor.meta, settings, _SETTINGS_THAT_CHANGE_ROWS)):
        raise InputError(f"{difference}. Give this command the workers' settings, or none.")
    series = msgspec.structs.replace(settings.series, strata=stored_strata(monitor.meta))
    return msgspec.structs.replace(settings, calendar=stored_calendar(monitor.meta), series=series)


def warn_if_late(monitor: Overview, ordered_reports: OrderedReports, calendar: Calendar) -> None:
    """Warn if some of the reports belong to periods that are already sealed."""
    by_bucket = ordered_reports.reports_by_bucket
    if closed := sum(reports for bucket, reports in by_bucket.items() if bucket <= monitor.sealed):
        warn(
            f"the monitor is closed through {calendar.label(monitor.sealed)}, which covers {closed:,} of these "
            "reports. Any that are new will be late: they are assessed at the next close, if they are recent. For "
            "history, use `load`. If a feed is always this late, raise calendar.wait_days."
        )


def warn_of_gap(last: int, calendar: Calendar, today: int) -> None:
    """Warn if history ends in the period `last`, and the period after it has been overdue for up to a year."""
    if today - calendar.deadline(last + 1) in range(1, 366):
        warn(
            f"the history ends in {calendar.label(last)}. Unless the monitor has the reports since then, `send` them "
            f"before the live feed starts, which would close their {calendar.period}s empty."
        )


def silenced_through(ordered_reports: OrderedReports, calendar: Calendar) -> int:
    """Return the last period in which these reports, as history, keep their conditions from alarming."""
    reports = ordered_reports.reports_by_period
    if (last := end_of_history(reports, calendar)) != max(reports):
        warn(
            f"the reports after {calendar.label(last)} stand alone, as late as {calendar.label(max(reports))}. "
            "Are their dates right?"
        )
    return last


async def send_reports(
    environment: Environment,
    settings: ResolvedSettings,
    ordered_reports: OrderedReports,
    history: int | None,
    on_sent: Callable[[int], None],
    *,
    replace: bool = False,
) -> None:
    """Publish the reports, and create the topics first if they are missing.

    Args:
        history: If this period is given, the reports' conditions raise no alarm up to it.
        on_sent: Is given the number of reports in each chunk that Kafka has acknowledged.
        replace: A report replaces one that has been counted with the same id and revision.
    """
    async with open_broker(environment) as broker:
        await broker.create_topics(settings.stream.partitions)
    headers = [] if history is None else [(HISTORY_HEADER, settings.calendar.first_date(history).isoformat().encode())]
    if replace:
        headers.append((REPLACE_HEADER, b"true"))
    async with open_producer(environment) as producer:
        # Waiting for each chunk keeps the partitions in step, as the watermark expects of one source.
        for chunk in ordered_reports.messages():
            await producer.publish(REPORTS, chunk, headers)
            on_sent(len(chunk))
