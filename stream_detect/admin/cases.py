"""List the reports behind an episode, for `stream-detect cases`. They are read from Kafka, since Redis has none."""

import datetime as dt
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_detect.admin.send import settings_of_monitor
from stream_detect.config.environment import Environment
from stream_detect.ingest.envelopes import decode_report
from stream_detect.ingest.messages import DecodedReports, ReportDecoder
from stream_detect.kafka.broker import open_broker
from stream_detect.kafka.offsets import OffsetComparison, compare_offsets
from stream_detect.kafka.topic_reader import read_between
from stream_detect.model.errors import InputError, ServiceError, quote
from stream_detect.model.geography import totals_above
from stream_detect.model.report import iso_day
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPLACE_HEADER
from stream_detect.monitor.detectors.results import plural
from stream_detect.monitor.episode_cases import EpisodeCases, describe_difference
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.store.database import Database, open_database
from stream_detect.store.episodes import read_episode_records
from stream_detect.store.ledger.counts import already_counted
from stream_detect.store.ledger.period_buckets import buckets_with_entries, read_buckets, read_series_sources
from stream_detect.store.overview import read_overview

_IDS_AT_ONCE = 10_000


class CaseReport(NamedTuple):
    """One report behind an episode, in the revision that counts. `period` is the one in which it counts."""

    id: str
    revision: int
    series_source: SeriesSource
    date: dt.date
    report_date: dt.date
    period: int
    cases: int


class CaseList(NamedTuple):
    """The reports behind an episode, by date.

    Attributes:
        settings: The settings with the monitor's calendar and strata.
        caveats: Sentences that say what is missing from the list, and why it differs from the episode's `cases`.
    """

    reports: list[CaseReport]
    settings: ResolvedSettings
    caveats: list[str]


async def list_cases(
    environment: Environment, settings: ResolvedSettings, episode_id: str, show: Callable[[str], None]
) -> CaseList:
    """Read the topic of reports as far as the workers have counted it. `show` is told of the progress."""
    async with open_database(environment.redis, environment.prefix) as database:
        if not (overview := await read_overview(database)).meta:
            raise ServiceError("Redis holds no monitor under this prefix; start a worker, which sets one up")
        if not (records := await read_episode_records(database, [episode_id])):
            raise InputError(f"the monitor has no episode with the id {quote(episode_id)}")
        record, settings = records[0], settings_of_monitor(overview, settings, given=False)
        _check_parents(record, settings)
        episode = EpisodeCases(records, settings)
        # The ledger is read before the offsets, so a report that is counted meanwhile cannot seem to be lost.
        counted, late = await _counted_cases(database, episode)
        async with open_broker(environment) as broker:
            offsets = await compare_offsets(broker, database)
        topic = _ReportTopic(environment, offsets, settings, show)
        reports = await topic.current_reports(await topic.ids_behind(episode), episode)
        reports = await _still_counted(database, reports, overview.meta_number("horizon"))
    caveats = [
        record.merged_into and f"this episode was merged into {record.merged_into}, which has its later cases",
        _describe_loss(counted, sum(each.cases for each in reports), offsets),
        describe_difference(record, counted, late),
        not counted and "if its place has parts, give this command the workers' settings with --config",
    ]
    return CaseList(
        sorted(reports, key=lambda each: (each.date, each.id)), settings, [each for each in caveats if each]
    )


class _ReportTopic:
    """Reads the topic twice, so that memory grows only with the episode.

    The first pass finds the ids that ever lay behind the episode. The second finds the revision of each that counts,
    which may have come earlier, or on another partition.
    """

    def __init__(
        self,
        environment: Environment,
        offsets: OffsetComparison,
        settings: ResolvedSettings,
        show: Callable[[str], None],
    ) -> None:
        self._environment, self._offsets, self._calendar, self._show = environment, offsets, settings.calendar, show
        self._decoder = ReportDecoder(settings)
        self._series_sources: list[SeriesSource] = []

    async def ids_behind(self, episode: EpisodeCases) -> set[str]:
        ids: set[str] = set()
        async for _, reports in self._batches("Looking for the episode's reports"):
            found = episode.match(self._series_sources, reports.series_source, reports.period, reports.cases)
            ids.update(reports.id[found.report])
        return ids

    async def current_reports(self, ids: Collection[str], episode: EpisodeCases) -> list[CaseReport]:
        """Apply corrections by the rule of store/lua/count.lua, and return the reports that are still behind it."""
        if not ids:
            return []
        revisions: dict[str, int] = {}
        current: dict[str, CaseReport] = {}
        async for messages, reports in self._batches("Applying corrections"):
            found = episode.match(self._series_sources, reports.series_source, reports.period, reports.cases)
            behind = set(found.report.tolist())
            for pos in [pos for pos, report_id in enumerate(reports.id) if report_id in ids]:
                report_id, revision, message = reports.id[pos], reports.revision[pos], messages[reports.message[pos]]
                known = revisions.get(report_id, -1)
                if revision > known or (revision == known and (REPLACE_HEADER, b"true") in message.headers):
                    revisions[report_id] = revision
                    current.pop(report_id, None)
                    if pos in behind:
                        current[report_id] = self._case_report(reports, pos, message.value)
        return list(current.values())

    def _case_report(self, reports: DecodedReports, pos: int, value: bytes) -> CaseReport:
        return CaseReport(
            id=reports.id[pos],
            revision=int(reports.revision[pos]),
            series_source=self._series_sources[reports.series_source[pos]],
            date=dt.date.fromordinal(iso_day(decode_report(value).date, self._calendar)),
            report_date=dt.date.fromordinal(reports.report_day[pos]),
            period=int(reports.period[pos]),
            cases=int(reports.cases[pos]),
        )

    async def _batches(self, purpose: str) -> AsyncIterator[tuple[list[Any], DecodedReports]]:
        offsets, read = self._offsets, 0
        ends: Mapping[int, int] = offsets.ends
        if offsets.adopted:
            ends = {partition: min(end, offsets.offset(partition)) for partition, end in ends.items()}
        today = self._calendar.day_of(dt.datetime.now(dt.UTC))
        async for messages in read_between(self._environment, offsets.topic.name, offsets.firsts, ends):
            reports, _ = self._decoder.decode([message.value for message in messages], today)
            new = self._decoder.series_sources[len(self._series_sources) :]
            self._series_sources += (msgspec.json.decode(name, type=SeriesSource) for name in new)
            self._show(f"{purpose}: read {(read := read + len(messages)):,} messages")
            yield messages, reports


def _check_parents(record: EpisodeRecord, settings: ResolvedSettings) -> None:
    """Refuse settings that lack the regions' parents, since the cases of a parent would not be found."""
    parts = (part for cases in record.summary.distinct_cases for part in cases.parts)
    if not settings.regions and any(len(part.totals) > len(totals_above(part.region, {})) for part in parts):
        raise InputError("the monitor's regions have parents. Give this command the workers' settings with --config.")


async def _counted_cases(database: Database, episode: EpisodeCases) -> tuple[int, int]:
    """Return the cases that the ledger has behind the episode, and how many of them came after its alarms."""
    series_sources: list[SeriesSource] = []
    cases = late = 0
    for period in await buckets_with_entries(database, episode.periods[0] - 1):
        entries = (await read_buckets(database, [period]))[0].decode().entries
        numbers, periods = entries["series_source"].astype(np.int64), entries["period"].astype(np.int64)
        series_sources += await read_series_sources(database, range(len(series_sources), numbers.max(initial=-1) + 1))
        entry, _, close = episode.match(series_sources, numbers, periods, np.ones_like(numbers))
        cases += int(entries["count"][entry].sum())
        late += int(entries["count"][entry[close < period]].sum())
    return cases, late


async def _still_counted(database: Database, reports: list[CaseReport], horizon: int) -> list[CaseReport]:
    """Drop the reports that a worker rejected, and those whose correction Kafka has deleted.

    Redis can tell only for the ids that it remembers, which include all those of the periods after `horizon`.
    """
    kept = []
    for begin in range(0, len(reports), _IDS_AT_ONCE):
        some = reports[begin : begin + _IDS_AT_ONCE]
        known = await already_counted(database, [(each.id, each.revision) for each in some])
        replaced = await already_counted(database, [(each.id, each.revision + 1) for each in some])
        for each, is_known, is_replaced in zip(some, known, replaced, strict=True):
            if (is_known or each.period <= horizon) and not is_replaced:
                kept.append(each)
    return kept


def _describe_loss(counted: int, listed: int, offsets: OffsetComparison) -> str | None:
    """Compare the list with the ledger, which still has the cases whose messages Kafka has deleted."""
    if listed == counted:
        return None
    name, both = offsets.topic.name, f"the monitor has counted {plural(counted, 'case')}, and {listed:,} are listed"
    if listed > counted:
        return f"{both}. Some came while this command ran, or retention has removed counts or corrections."
    if any(offsets.firsts.values()):
        return f"the list is incomplete: {both}. Kafka's retention has removed the oldest messages of {name}."
    return f"the list is incomplete: {both}. The others are not on {name}, which may be newer than the counts."
