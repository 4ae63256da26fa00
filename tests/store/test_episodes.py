"""Episodes in Redis: the same as a replay's, and safe from races between workers and people."""

import datetime as dt
import json

import jsonschema
import pandas as pd
import pytest

from stream_detect.api import replay_rows
from stream_detect.feeds.report_rows import rows_from_frame
from stream_detect.model.episode import Action, Mute
from stream_detect.monitor.episodes.chronicle import Chronicle, standing
from stream_detect.store.archive import export_state, import_state
from stream_detect.store.database import open_database
from stream_detect.store.episodes import read_book, read_dossiers, read_past_dossiers, record_action, record_mute
from stream_detect.store.shards import shard_of
from stream_detect.stream.recording import Recorded, record
from tests.site import ROOT, weekly_reports
from tests.store.ledgers import on_bench

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
SEEN = Action("acknowledged", "on-call", NOW, "calling the laboratory")
SPIKE, SHARD = "2015-03-30", shard_of("measles")  # the first of two weeks


async def open_episode(bench):
    await bench.count(weekly_reports(280, ["measles"]))
    await bench.close(SPIKE)
    (dossier,) = (await read_book(bench.database, SHARD)).dossiers
    return dossier


def test_the_stream_has_the_episodes_of_a_replay_whatever_its_restarts(valkey):
    reports = weekly_reports(330)

    async def scenario(bench):
        await bench.count(reports)
        for date in (SPIKE, "2015-04-06", "2015-09-21", "2016-04-25"):
            bench.restart()
            await bench.close(date)
        ids = {event["episode"]["id"] for event in bench.published["episodes"]}
        return bench, standing(await read_dossiers(bench.database, sorted(ids)))

    bench, stored = on_bench(valkey.url, scenario)
    rows = rows_from_frame(pd.DataFrame(map(json.loads, reports)), bench.setup, NOW.date(), "")
    chronicle = Chronicle(bench.setup)
    for period, blocks in replay_rows([rows], bench.setup, None, NOW).closes():
        chronicle.add(blocks, period)
    assert stored == chronicle.dossiers
    assert sum(event["page"] for event in bench.published["episodes"]) == 9  # three spikes in each condition
    schema = json.loads((ROOT / "schemas/episodes.schema.json").read_text())
    for event in bench.published["episodes"]:
        jsonschema.validate(event, schema)


def test_an_action_is_published_and_outlives_closes_and_an_export(valkey, tmp_path):
    async def scenario(bench):
        dossier = await open_episode(bench)
        assert await record_action(bench.database, "no such episode", SEEN, bench.setup.calendar) is None
        await record_action(bench.database, dossier.id, SEEN, bench.setup.calendar)
        await record_mute(bench.database, Mute("measles", "*", {}, dt.date(2015, 4, 6), "on-call", NOW))
        await bench.close("2015-05-11")
        await export_state(bench.database, tmp_path / "state.gz")
        async with open_database(valkey.url, f"{tmp_path.name}.") as copy:
            await import_state(copy, tmp_path / "state.gz")
            return bench, (await read_past_dossiers(copy, 1))[0], await read_book(copy, SHARD)

    bench, past, book = on_bench(valkey.url, scenario)
    changes = [event["change"] for event in bench.published["episodes"] if event["episode"]["id"] == past.id]
    assert changes == ["opened", "acknowledged", "resolved"]
    assert (past.actions, book.dossiers, [mute.by for mute in book.mutes]) == ([SEEN], [], ["on-call"])
    assert "2015-04-06" in {alarm["date"] for alarm in bench.alarms}, "a mute silences no alarm on the topic"


def test_a_worker_does_not_overwrite_what_a_person_did_while_it_worked(valkey):
    async def scenario(bench):
        dossier, drafts = await open_episode(bench), []

        def draft(commit, book, stored):
            if not drafts:
                person = lambda other: record_action(other.database, dossier.id, SEEN, bench.setup.calendar)  # noqa: E731
                on_bench(valkey.url, person, prefix="race.")
            drafts.append(stored.edition)
            book.open[dossier.id].quiet = 2
            book.changed.update(book.open)
            return Recorded([], [])

        await record(bench.database, bench.setup, SHARD, (await bench.database.claim(SHARD)).token, draft)
        return len(drafts), *(await read_dossiers(bench.database, [dossier.id]))

    attempts, stored = on_bench(valkey.url, scenario, prefix="race.")
    assert (attempts, stored.quiet, stored.actions) == (2, 2, [SEEN])


@pytest.mark.parametrize("acted", [False, True])
def test_an_old_episode_goes_with_the_oldest_counts_unless_a_person_acted_on_it(valkey, acted):
    async def scenario(bench):
        dossier = await open_episode(bench)
        if acted:
            await record_action(bench.database, dossier.id, SEEN, bench.setup.calendar)
        await bench.close("2021-06-01")
        return await read_dossiers(bench.database, [dossier.id])

    assert len(on_bench(valkey.url, scenario, {"stream": {"history_years": 6}})) == acted
