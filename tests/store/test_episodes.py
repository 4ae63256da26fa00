"""Episodes in Redis: the same as a replay's, and safe from races between workers and people."""

import datetime as dt
import json

import jsonschema
import pandas as pd
import pytest

from stream_detect.admin.archive import export_state, import_state
from stream_detect.api import replay_rows
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.model.episode import Action, Mute
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes, standing
from stream_detect.store.database import open_database
from stream_detect.store.episodes import (
    read_episode_records,
    read_past_episode_records,
    read_shard_episodes,
    record_action,
    record_mute,
)
from stream_detect.store.shards import shard_of
from stream_detect.worker.shard_commit import Recorded, commit_shard
from tests.support.deployment import ROOT, weekly_reports
from tests.support.stepwise_worker import with_stepwise_worker

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
SEEN = Action("acknowledged", "on-call", NOW, "calling the laboratory")
SPIKE, SHARD = "2015-03-30", shard_of("measles")  # the first of two weeks


async def open_episode(stepwise):
    await stepwise.count(weekly_reports(280, ["measles"]))
    await stepwise.close(SPIKE)
    (record,) = (await read_shard_episodes(stepwise.database, SHARD)).records
    return record


def test_the_stream_has_the_episodes_of_a_replay_whatever_its_restarts(valkey):
    reports = weekly_reports(330)

    async def scenario(stepwise):
        await stepwise.count(reports)
        for date in (SPIKE, "2015-04-06", "2015-09-21", "2016-04-25"):
            stepwise.restart()
            await stepwise.close(date)
        ids = {event["episode"]["id"] for event in stepwise.published["episodes"]}
        return stepwise, standing(await read_episode_records(stepwise.database, sorted(ids)))

    stepwise, stored = with_stepwise_worker(valkey.url, scenario)
    rows = rows_from_frame(pd.DataFrame(map(json.loads, reports)), stepwise.settings, NOW.date(), "")
    replayed_episodes = ReplayedEpisodes(stepwise.settings)
    for period, blocks in replay_rows([rows], stepwise.settings, None, NOW).closes():
        replayed_episodes.add(blocks, period)
    assert stored == replayed_episodes.records
    assert sum(event["page"] for event in stepwise.published["episodes"]) == 9  # three spikes in each condition
    schema = json.loads((ROOT / "schemas/episodes.schema.json").read_text())
    for event in stepwise.published["episodes"]:
        jsonschema.validate(event, schema)


def test_an_action_is_published_and_outlives_closes_and_an_export(valkey, tmp_path):
    async def scenario(stepwise):
        record = await open_episode(stepwise)
        assert await record_action(stepwise.database, "no such episode", SEEN, stepwise.settings.calendar) is None
        await record_action(stepwise.database, record.id, SEEN, stepwise.settings.calendar)
        await record_mute(stepwise.database, Mute("measles", "*", {}, dt.date(2015, 4, 6), "on-call", NOW))
        await stepwise.close("2015-05-11")
        await export_state(stepwise.database, tmp_path / "state.gz")
        async with open_database(valkey.url, f"{tmp_path.name}.") as copy:
            await import_state(copy, tmp_path / "state.gz")
            return stepwise, (await read_past_episode_records(copy, 1))[0], await read_shard_episodes(copy, SHARD)

    stepwise, past, tracker = with_stepwise_worker(valkey.url, scenario)
    changes = [event["change"] for event in stepwise.published["episodes"] if event["episode"]["id"] == past.id]
    assert changes == ["opened", "acknowledged", "resolved"]
    assert (past.actions, tracker.records, [mute.by for mute in tracker.mutes]) == ([SEEN], [], ["on-call"])
    assert "2015-04-06" in {alarm["date"] for alarm in stepwise.alarms}, "a mute silences no alarm on the topic"


def test_a_worker_does_not_overwrite_what_a_person_did_while_it_worked(valkey):
    async def scenario(stepwise):
        record, drafts = await open_episode(stepwise), []

        def draft(commit, tracker, stored):
            if not drafts:
                person = lambda other: record_action(other.database, record.id, SEEN, stepwise.settings.calendar)  # noqa: E731
                with_stepwise_worker(valkey.url, person, prefix="race.")
            drafts.append(stored.edition)
            tracker.open[record.id].quiet = 2
            tracker.changed.update(tracker.open)
            return Recorded([], [])

        await commit_shard(
            stepwise.database, stepwise.settings, SHARD, (await stepwise.database.claim(SHARD)).token, draft
        )
        return len(drafts), *(await read_episode_records(stepwise.database, [record.id]))

    attempts, stored = with_stepwise_worker(valkey.url, scenario, prefix="race.")
    assert (attempts, stored.quiet, stored.actions) == (2, 2, [SEEN])


@pytest.mark.parametrize("acted", [False, True])
def test_an_old_episode_goes_with_the_oldest_counts_unless_a_person_acted_on_it(valkey, acted):
    async def scenario(stepwise):
        record = await open_episode(stepwise)
        if acted:
            await record_action(stepwise.database, record.id, SEEN, stepwise.settings.calendar)
        await stepwise.close("2021-06-01")
        return await read_episode_records(stepwise.database, [record.id])

    assert len(with_stepwise_worker(valkey.url, scenario, {"stream": {"history_years": 6}})) == acted
