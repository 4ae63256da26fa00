"""Test that the episodes in Redis are those of a replay, and are safe from races between workers and people."""

import datetime as dt
import json
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pandas as pd
import pytest

from stream_detect.admin.archive import export_state, import_state
from stream_detect.api import replay_rows
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.model.episode import Action, Mute
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes, listed_episodes
from stream_detect.store.database import open_database
from stream_detect.store.episodes import (
    read_episode_records,
    read_past_episode_records,
    read_shard_episodes,
    record_action,
    record_mute,
)
from stream_detect.store.shards import Sharding
from stream_detect.worker.shard_commit import commit_shard
from tests.support.deployment import ROOT, monday, weekly_reports
from tests.support.stepwise_worker import with_stepwise_worker

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
SEEN = Action("acknowledged", "on-call", NOW, "calling the laboratory")
SHARD = Sharding().shard_of("measles")
SPIKE = 23  # This is the first of the two weeks of a spike.
EARS = {"detector": [{"method": "ears"}]}


async def open_episode(stepwise):
    await stepwise.count(weekly_reports(SPIKE + 7, ["measles"], calm_weeks=0))
    await stepwise.close(monday(SPIKE))
    (record,) = (await read_shard_episodes(stepwise.database, SHARD)).records
    return record


def test_the_stream_has_the_episodes_of_a_replay_whatever_its_restarts(valkey):
    reports = weekly_reports(130, calm_weeks=60)
    settings = {"detector": [{"method": "multiscale"}, {"method": "cusum", "train_periods": 56}]}

    async def scenario(stepwise):
        await stepwise.count(reports)
        for week in (73, 74, 98, 129):
            stepwise.restart()
            await stepwise.close(monday(week))
        ids = {event["episode"]["id"] for event in stepwise.published["episodes"]}
        return stepwise, listed_episodes(await read_episode_records(stepwise.database, sorted(ids)))

    stepwise, stored = with_stepwise_worker(valkey.url, scenario, settings)
    rows = rows_from_frame(pd.DataFrame(map(json.loads, reports)), stepwise.settings, NOW.date(), "")
    replayed_episodes = ReplayedEpisodes(stepwise.settings)
    for period, blocks in replay_rows([rows], stepwise.settings, None, NOW).closes():
        replayed_episodes.add(blocks, period)
    assert stored == replayed_episodes.records
    assert sum(event["page"] for event in stepwise.published["episodes"]) == 9  # three spikes in each condition
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "schemas/episodes.schema.json").read_text()))
    for event in stepwise.published["episodes"]:
        validator.validate(event)


def test_an_action_is_published_and_outlives_closes_and_an_export(valkey, tmp_path):
    settings = {"detector": [{"method": "ears", "variant": "C2"}]}  # C2 alarms in both weeks of the spike.

    async def scenario(stepwise):
        record = await open_episode(stepwise)
        assert await record_action(stepwise.database, "no such episode", SEEN, stepwise.settings.calendar) is None
        await record_action(stepwise.database, record.id, SEEN, stepwise.settings.calendar)
        await record_mute(stepwise.database, Mute("measles", "*", {}, dt.date(2010, 6, 21), "on-call", NOW))
        await stepwise.close(monday(SPIKE + 6))
        await export_state(stepwise.database, tmp_path / "state.gz")
        async with open_database(valkey.url, f"{tmp_path.name}.") as copy:
            await import_state(copy, tmp_path / "state.gz")
            return stepwise, (await read_past_episode_records(copy, 1))[0], await read_shard_episodes(copy, SHARD)

    stepwise, past, stored = with_stepwise_worker(valkey.url, scenario, settings)
    changes = [event["change"] for event in stepwise.published["episodes"] if event["episode"]["id"] == past.id]
    assert changes == ["opened", "acknowledged", "resolved"]
    assert (past.actions, stored.records, [mute.by for mute in stored.mutes]) == ([SEEN], [], ["on-call"])
    assert "2010-06-21" in {alarm["date"] for alarm in stepwise.alarms}, "a mute silences no alarm on the topic"


def test_a_worker_does_not_overwrite_what_a_person_did_while_it_worked(valkey):
    async def scenario(stepwise):
        record, drafts = await open_episode(stepwise), []

        def person(other):
            return record_action(other.database, record.id, SEEN, stepwise.settings.calendar)

        def draft(update):
            if not drafts:
                with ThreadPoolExecutor() as elsewhere:
                    elsewhere.submit(with_stepwise_worker, valkey.url, person, EARS, "race.").result()
            drafts.append(update)
            update.tracker.open[record.id].quiet = 2
            update.tracker.changed.update(update.tracker.open)

        await commit_shard(
            stepwise.database, stepwise.settings, SHARD, (await stepwise.database.claim(SHARD)).token, draft
        )
        return len(drafts), *(await read_episode_records(stepwise.database, [record.id]))

    attempts, stored = with_stepwise_worker(valkey.url, scenario, EARS, "race.")
    assert (attempts, stored.quiet, stored.actions) == (2, 2, [SEEN])


@pytest.mark.parametrize("acted", [False, True])
def test_an_old_episode_goes_with_the_oldest_counts_unless_a_person_acted_on_it(valkey, acted):
    async def scenario(stepwise):
        record = await open_episode(stepwise)
        if acted:
            await record_action(stepwise.database, record.id, SEEN, stepwise.settings.calendar)
        await stepwise.close(monday(SPIKE + 60))
        return await read_episode_records(stepwise.database, [record.id])

    assert len(with_stepwise_worker(valkey.url, scenario, EARS | {"stream": {"history_years": 1}})) == acted
