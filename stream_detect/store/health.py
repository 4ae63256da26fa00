"""Judge whether a monitor is doing its job. `status`, `/healthz`, the metrics and the review app all ask this module.

It reads only Redis. What the workers know of Kafka reaches it through their heartbeats. To add a check, write a
function that returns sentences, and list it in `HealthCheck.read`.
"""

import asyncio
import datetime as dt
from collections.abc import Sequence

from msgspec import Struct
from redis.exceptions import NoPermissionError, OutOfMemoryError, ResponseError

from stream_detect.model.calendar import Calendar
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import NO_TOPIC_ID
from stream_detect.monitor.counts.date_outliers import opening_bucket
from stream_detect.monitor.coverage import coverage_warnings
from stream_detect.monitor.detectors.method_failure import is_failure
from stream_detect.monitor.feed_quality.suspect_codes import suspect_codes
from stream_detect.store.database import Database
from stream_detect.store.fingerprints import stored_calendar
from stream_detect.store.history import read_backfills
from stream_detect.store.ledger.jumps import HeldJump, find_held_jump
from stream_detect.store.ledger.period_buckets import buckets_with_entries, read_series_sources
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.server.durability import check_durability

_USUAL_LAG = 100_000  # A worker counts this many messages in a second or two, so a smaller lag is no backlog.
_LIVE_DAYS = 14  # A feed is live if its last report is at most this many days and one period old.
_SERIES_SOURCES_AT_ONCE = 50_000
_NO_TOPIC_IDS = (
    "the broker gives no topic ids. So if the topic of reports is deleted, created again and filled while no worker "
    "runs, the workers cannot tell, and skip its first messages"
)


class Health(Struct, frozen=True):
    """What is known of a monitor's health.

    Attributes:
        problems: The reasons why an outbreak could go unnoticed now. The monitor is healthy if there are none.
        advice: What an operator should know, although the monitor is doing its job.
        catching_up: The workers are working through a backlog, which is then one of the problems.
    """

    problems: list[str]
    advice: list[str] = []
    catching_up: bool = False

    @property
    def healthy(self) -> bool:
        return not self.problems


class HealthCheck:
    """Reads a monitor's health. Keep one for repeated use, because it remembers the codes that it has checked."""

    def __init__(self, database: Database, settings: ResolvedSettings) -> None:
        self._database = database
        self._settings = settings
        self._series_sources_read = 0
        self._examples: dict[tuple[str, str], SeriesSource] = {}  # It has one for each condition and each region.
        self._advice_on_codes: list[str] = []

    async def read(self, overview: Overview | None = None, lag: int | None = None) -> Health:
        """Return the health as it is now.

        Args:
            overview: The monitor's overview, if the caller has just read it.
            lag: The messages that wait on Kafka, if the caller has asked Kafka. Otherwise the workers' word is taken.
        """
        overview = overview or await read_overview(self._database)
        redis = await _check_redis(self._database)
        if not overview.meta:
            return Health(
                [*redis.problems, "Redis holds no monitor under this prefix; a worker sets one up"], redis.advice
            )
        calendar = stored_calendar(overview.meta)
        waiting = await buckets_with_entries(self._database, overview.sealed)
        jump = await find_held_jump(self._database, calendar, overview)
        credible_through = calendar.deadline(jump.after) if jump else overview.furthest_day
        backlog = _backlog(overview, calendar, waiting, overview.lag if lag is None else lag, credible_through)
        checks = [
            redis,
            # A worker cannot renew its lease while Redis refuses writes, so its absence would mean nothing.
            _check_workers(overview) if redis.healthy or overview.workers else Health([]),
            _check_start(overview),
            _check_failures(overview),
            _check_repeats(overview),
            _check_settings(overview),
            await _check_loaded_history(self._database, overview, calendar),
            Health([], [_NO_TOPIC_IDS] if overview.meta.get("topic") == NO_TOPIC_ID else []),
            # During a backlog, the last close is of some period in the past and says nothing of the present.
            *([Health([backlog])] if backlog else [_check_last_close(overview, self._settings)]),
            *([] if backlog else [_check_deadline(overview, calendar, waiting, credible_through)]),
            _check_jump(overview, calendar, jump),
            Health([], [overview.delay_advice] if overview.delay_advice else []),
            Health([], await self._check_codes(overview)),
        ]
        problems = dict.fromkeys(problem for check in checks for problem in check.problems)
        return Health(list(problems), [advice for check in checks for advice in check.advice], bool(backlog))

    async def _check_codes(self, overview: Overview) -> list[str]:
        """Return advice on codes that look mistyped, and on conditions that no detector searches for outbreaks."""
        if overview.series_sources < self._series_sources_read:  # Redis was emptied or restored.
            self._series_sources_read, self._examples, self._advice_on_codes = 0, {}, []
        while (begin := self._series_sources_read) < overview.series_sources:
            end, known = min(begin + _SERIES_SOURCES_AT_ONCE, overview.series_sources), len(self._examples)
            for each in await read_series_sources(self._database, range(begin, end)):
                self._examples["condition", each.series.condition] = self._examples["region", each.series.region] = each
            if len(self._examples) > known:
                examples = list(self._examples.values())
                self._advice_on_codes = await asyncio.to_thread(_advise_on_codes, self._settings, examples)
            self._series_sources_read = end
        return self._advice_on_codes


def _advise_on_codes(settings: ResolvedSettings, series_sources: Sequence[SeriesSource]) -> list[str]:
    conditions = {each.series.condition for each in series_sources}
    return [*coverage_warnings(settings, conditions), *suspect_codes(settings, series_sources)]


async def _check_redis(database: Database) -> Health:
    """Check that Redis takes writes, and that it is set up to keep them."""
    try:
        # XX writes only to a key that exists, and this one never does. Redis still refuses it as it would any write.
        await database.client.set(database.key("write_test"), "", xx=True)
    except OutOfMemoryError:
        return Health(["Redis is out of memory, so nothing is counted or assessed; raise its maxmemory"])
    except NoPermissionError:
        pass  # This user may only read, which says nothing about the workers.
    except ResponseError as error:
        return Health([f"Redis refuses writes, so nothing is counted or assessed: {error}"])
    return Health(*await check_durability(database))


def _check_workers(overview: Overview) -> Health:
    """Check that every partition and shard has a worker, and pass on the outages that the workers have met."""
    workers = overview.workers.values()
    if not workers:
        return Health(["no worker is running, so nothing new is counted or assessed, and no message goes out"])
    problems = [problem for worker in workers for problem in worker.problems]
    if len(overview.owners) < max(1, len(overview.offsets), *(worker.all_partitions for worker in workers)):
        problems.append("a partition has no worker, so no period can close")
    elif set(overview.sharding.shards).difference(*(worker.shards for worker in workers)):
        problems.append("a shard has no worker, so its conditions are not assessed")
    return Health(problems)


def _check_start(overview: Overview) -> Health:
    """Check that a monitor which is new, or whose Redis was emptied, could read the topic from its beginning."""
    if overview.meta_number("began_mid_topic") and not overview.assessed:
        return Health(
            [
                "the monitor began after Kafka had deleted the oldest reports, and has closed no period since. If "
                "Redis was emptied, `import` a backup or `load` the history"
            ]
        )
    return Health([])


def _backlog(
    overview: Overview, calendar: Calendar, waiting: Sequence[int], lag: int, credible_through: int
) -> str | None:
    """Describe the backlog that the workers are working through, or return None if there is only the usual work."""
    if not overview.workers:
        return None
    reached = max(
        (each.confirmed for each in overview.progress.values() if each.confirmed <= credible_through), default=0
    )
    due = max(overview.sealed, calendar.first_open(reached) - 1)
    opening = overview.meta_number("opening") or opening_bucket(waiting, calendar)
    periods = due - max(overview.assessed, opening - 1) if opening else 0
    # One period is due for a moment at every close. A monitor that has closed nothing has no usual work yet.
    if periods <= 1 and lag <= (_USUAL_LAG if overview.assessed else _USUAL_LAG // 1000):
        return None
    left = [f"{lag:,} messages to count"] * (lag > 0) + [f"{periods:,} {calendar.period}s to assess"] * (periods > 1)
    return f"the monitor is catching up, with {' and '.join(left)}"


def _check_jump(overview: Overview, calendar: Calendar, jump: HeldJump | None) -> Health:
    """Show a jump that is held back. It is a problem while the feed stands beyond it, since nothing closes then."""
    if jump is None or jump.reports < 2:  # One report alone moves nothing anyway.
        return Health([])
    limit = calendar.deadline(jump.after)
    beyond = sum((each.confirmed > limit) + (each.latest > limit) for each in overview.progress.values())
    return Health([jump.describe(calendar)]) if beyond >= 2 else Health([], [jump.describe(calendar)])


def _check_settings(overview: Overview) -> Health:
    waiting = sum(
        bool(worker.wanted_settings) or worker.wanted_sharding not in ("", overview.sharding.stored)
        for worker in overview.workers.values()
    )
    text = (
        f"{waiting} of the {len(overview.workers)} workers were started with other settings than those in force. New "
        "settings take effect when every worker has been restarted with the same ones"
    )
    return Health([], [text] if waiting else [])


def _check_repeats(overview: Overview) -> Health:
    text = (
        f"{overview.differing:,} ids came again with other content but the same revision, and the new content was "
        "dropped. To apply it, send it with `send --replace` or `load --replace`, or give it a higher revision"
    )
    return Health([], [text] if overview.differing else [])


async def _check_loaded_history(database: Database, overview: Overview, calendar: Calendar) -> Health:
    """Explain that what is said of the last close does not yet reflect the history that was loaded since."""
    if not await read_backfills(database, overview.sealed, overview.sealed + 1, lambda _: True):
        return Health([])
    label = calendar.label(overview.sealed + 1)
    return Health(
        [], [f"history was loaded after the last close. Early alarms use it, and so will the close of {label}"]
    )


def _check_failures(overview: Overview) -> Health:
    # A method may fail in one shard alone, which the sums over all shards would hide.
    outcomes = (outcome for close in overview.closes for outcome in close.outcomes)
    return Health(sorted({f"{o.method}, in the last period: {o.reason}" for o in outcomes if is_failure(o.reason)}))


def _check_last_close(overview: Overview, settings: ResolvedSettings) -> Health:
    """Check that each detector assessed some series, unless it is one that runs only where it is needed."""
    optional = {each.label for each in settings.detector if each.runs_where_needed}
    outcomes = [outcome for outcome in overview.outcomes if outcome.method not in optional]
    problems = [
        f"{outcome.method} could not assess any series in the last period: {outcome.reason}"
        for outcome in outcomes
        if outcome.series == outcome.not_assessed > 0 and not is_failure(outcome.reason)
    ]
    if overview.outcomes and not any(outcome.series for outcome in overview.outcomes):
        problems.append("no detector watches any series")
    idle = [outcome.method for outcome in outcomes if not outcome.series]
    return Health(problems, [f"{name} watches no series: none of its `conditions` has had a report" for name in idle])


def _check_deadline(overview: Overview, calendar: Calendar, waiting: Sequence[int], credible_through: int) -> Health:
    """Check that no period is overdue. That is a problem for a live feed, but it is how every replay ends."""
    today = calendar.day_of(dt.datetime.now(dt.UTC))
    if waiting and calendar.deadline(waiting[0]) + 1 < today:
        text = (
            f"{calendar.label(waiting[0])} has reports and is past its deadline, but is still open. "
            "If no more will come for it, run `stream-detect close`."
        )
        latest = max((each.latest for each in overview.progress.values() if each.latest <= credible_through), default=0)
        live = overview.sealed and today - latest <= _LIVE_DAYS + calendar.period_days
        return Health([text]) if live else Health([], [text])
    if overview.assessed and calendar.deadline(due := overview.assessed + 1) + 1 < today:
        return Health(
            [], [f"the results are out of date: {calendar.label(due)} is past its deadline, but not assessed"]
        )
    return Health([])
