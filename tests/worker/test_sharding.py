"""Test that a change of the sharding loses nothing and changes no result, step by step on a real Valkey server."""

import datetime as dt
import itertools
import json
import tomllib

import numpy as np
import pytest

from stream_detect.admin.archive import export_state, import_state
from stream_detect.config.settings_file import build_settings
from stream_detect.model.assessment import Assessments
from stream_detect.model.episode import Action, Mute
from stream_detect.model.errors import InputError
from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.model.series import SeriesKey, SeriesList
from stream_detect.store import episodes as stored
from stream_detect.store.commits import Commit
from stream_detect.store.database import LostKeysError, open_database
from stream_detect.store.health import HealthCheck
from stream_detect.store.membership import Membership
from stream_detect.store.overview import CHECKSUM_MODULUS, WorkerAssignment
from stream_detect.store.shard_change import change_sharding
from stream_detect.store.shards import Sharding, read_by_shard, read_sharding
from stream_detect.store.verdicts import store_verdicts
from stream_detect.worker import assess_agent
from stream_detect.worker.early_alarms import CpuBudget
from stream_detect.worker.shard_engine import _checksum
from tests.support.deployment import monday, weekly_reports
from tests.support.several_conditions import CONDITIONS, FIRST, LAST, OUTBREAK, by_id, reports, settings_text
from tests.support.stepwise_worker import StepwiseWorker, with_stepwise_worker

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
EARS = {"detector": [{"method": "ears"}]}
SPIKE = 23  # The reports of `with_open_episodes` have an outbreak in this week and the next.


def mute(condition, until=dt.date(2030, 1, 7), region="a1"):
    return Mute(condition, region, {}, until, "on-call", NOW, "")


async def contents(database):
    """Return all that is kept by shard, but the detectors' states, in a form that does not depend on the sharding."""
    sharding, shards = await read_sharding(database), await read_by_shard(database, stored.read_shard_episodes)
    for number, shard in enumerate(shards):
        own = [*shard.records, *shard.mutes, *await stored.read_verdicts(database, [number])]
        conditions = [each.condition for each in own] + [each["condition"] for each in shard.early_alarms.values()]
        assert set(map(sharding.shard_of, conditions)) <= {number}
    return {
        "open": sorted((each for shard in shards for each in shard.records), key=lambda each: each.id),
        "past": sorted(await stored.read_past_episode_records(database, 999), key=lambda each: each.id),
        "mutes": sorted((each for shard in shards for each in shard.mutes), key=lambda each: each.condition),
        "early": {name: alarm for shard in shards for name, alarm in shard.early_alarms.items()},
        "verdicts": sorted(await stored.read_verdicts_of(database), key=lambda each: each.episode),
        "ranking": await stored.read_ranking(database),
    }


def run_outbreaks(valkey, folder, changes):
    """Follow the feed while a person acts, and change the sharding in the weeks that `changes` names."""

    async def scenario(stepwise):
        database, calendar = stepwise.database, stepwise.settings.calendar
        # This budget is always full, so that the speed of the machine does not decide which checks are made.
        stepwise.assess_agent._budget = CpuBudget(itertools.count(step=1000).__next__)
        await stepwise.count(reports(range(OUTBREAK.start)))
        await stepwise.close(monday(OUTBREAK.start - 1))
        for until in (dt.date(2030, 1, 7), None, dt.date(2031, 1, 6)):
            await stored.record_mute(database, mute("rubella", until))
        for week in range(OUTBREAK.start, LAST + 1):
            await stepwise.count(reports([week]))
            await stepwise.check_early_alarms()
            if week in changes:
                before, outcomes = await contents(database), (await stepwise.overview()).outcomes
                assert all(before[name] for name in ("open", "mutes", "early", "verdicts"))
                assert await stepwise.change_sharding(changes[week][0], **changes[week][1])
                assert await contents(database) == before
                assert sorted(map(repr, (await stepwise.overview()).outcomes)) == sorted(map(repr, outcomes))
                if week % 2:  # Otherwise the next period is sealed before any detector has warmed up.
                    await stepwise.close(monday(week - 1))
                    await stepwise.check_early_alarms()
            await stepwise.close(monday(week))
            if week == OUTBREAK.start + 2:
                for record in (await contents(database))["open"]:
                    kind = "outbreak" if record.condition in CONDITIONS[::2] else "acknowledged"
                    await stored.record_action(database, record.id, Action(kind, "on-call", NOW, ""), calendar)
                await stepwise.close(monday(week))
        published = {topic: by_id(messages) for topic, messages in stepwise.published.items()}
        assert [len(each) for each in published.values()] == [len(each) for each in stepwise.published.values()]
        return published, await contents(database), (await stepwise.overview()).checksum

    return with_stepwise_worker(valkey.url, scenario, tomllib.loads(settings_text(folder)))


def test_changes_up_and_down_in_mid_outbreak_give_the_messages_of_a_monitor_that_never_changed(valkey, tmp_path):
    published, kept, checksum = run_outbreaks(valkey, tmp_path, {})
    alarms, episodes = published["alarms"].values(), [each["episode"] for each in published["episodes"].values()]
    assert {"short_cusum", "multiscale", "pooled"} <= {each["method"] for each in alarms}
    assert {each["condition"] for each in episodes if each["paged"]} == set(CONDITIONS)
    assert "new_level" in {each["kind"] for each in episodes}
    assert min(each["date"] for each in alarms) == monday(FIRST)

    week = OUTBREAK.start + 3
    changes = {week: (7, {}), week + 1: (2, {"measles": 0, "mumps": 1}), week + 3: (1, {}), week + 4: (4, {})}
    assert run_outbreaks(valkey, tmp_path, changes) == (published, kept, checksum)


def with_open_episodes(valkey, scenario):
    """Run a scenario on a small monitor in which each of three conditions has an open episode."""

    async def prepared(stepwise):
        await stepwise.count(weekly_reports(SPIKE + 3, calm_weeks=10))
        await stepwise.close(monday(SPIKE))
        return await scenario(stepwise)

    return with_stepwise_worker(valkey.url, prepared, EARS)


def test_the_change_waits_until_every_sealed_period_is_closed_and_published(valkey):
    async def scenario(stepwise):
        database = stepwise.database
        at_rest = await stepwise.overview()
        membership = Membership(database, build_settings(EARS | {"stream": {"shards": 8}}, valkey.folder))
        await membership.renew(WorkerAssignment())

        async def changes(overview):
            return await change_sharding(database, overview, Sharding(8))

        await stored.record_action(
            database,
            (await contents(database))["open"][0].id,
            Action("note", "me", NOW, "x"),
            stepwise.settings.calendar,
        )
        assert not await changes(at_rest), "a message waits in an outbox"
        await stepwise.close(monday(SPIKE))
        await stepwise.seal(monday(SPIKE + 1))
        for shard in Sharding().shards:
            assert not await changes(await stepwise.overview()), "a close is under way"
            await stepwise.assess_agent.close_sealed_periods(shard)
        assert not await changes(at_rest), "the plan is of an earlier period"
        assert await changes(overview := await stepwise.overview())
        assert not await changes(overview), "another worker has made the change"
        assert (await stepwise.overview()).meta_number("sharding_from") == overview.sealed + 1

    with_open_episodes(valkey, scenario)


@pytest.mark.parametrize("other", [{}, {"shards": 4}, {"shards": 8, "shard_of": {"mumps": 0}}])
def test_the_change_waits_until_every_worker_asks_for_the_same(valkey, other):
    async def scenario(stepwise):
        database = stepwise.database
        first, second = (
            Membership(database, build_settings(EARS | {"stream": each}, valkey.folder))
            for each in ({"shards": 8}, other)
        )
        await first.renew(WorkerAssignment())
        alone = await stepwise.overview()
        assert await second.join()
        await second.renew(WorkerAssignment())
        assert not await first.switch_sharding(await stepwise.overview()), "periods must go on closing"
        await first.switch_sharding(alone)
        assert await read_sharding(database) == Sharding(4)
        assert "of the 2 workers were started" in " ".join((await HealthCheck(database, first.settings).read()).advice)

    with_open_episodes(valkey, scenario)


def test_a_new_monitor_starts_with_its_setting_and_keeps_it_through_an_export_and_other_files(valkey, tmp_path):
    async def scenario(stepwise):
        await export_state(stepwise.database, tmp_path / "state")
        async with open_database(valkey.url, f"{tmp_path.name}.") as copy:
            await import_state(copy, tmp_path / "state")
            membership = Membership(copy, build_settings(EARS, tmp_path))
            assert await membership.join()
            await membership.renew(WorkerAssignment())
            assert not await membership.switch_sharding(await StepwiseWorker(copy).overview())
            return await read_sharding(copy)

    settings = EARS | {"stream": {"shards": 64, "shard_of": {"flu": 63}}}
    assert with_stepwise_worker(valkey.url, scenario, settings) == Sharding(64, {"flu": 63})


def change_before(monkeypatch, owner, name, change):
    """Let the coroutine function `change` run just before the next call of a coroutine function."""
    original = getattr(owner, name)

    async def delayed(*arguments):
        monkeypatch.setattr(owner, name, original)
        await change()
        return await original(*arguments)

    monkeypatch.setattr(owner, name, delayed)


@pytest.mark.parametrize("counts", [[1], [9], [1, 4]], ids=str)
@pytest.mark.parametrize("kind", ["verdict", "mute", "imported verdict"])
def test_what_a_person_stores_during_a_change_is_stored_again_in_the_right_shard(valkey, monkeypatch, kind, counts):
    async def scenario(stepwise):
        database, calendar = stepwise.database, stepwise.settings.calendar
        record = next(each for each in (await contents(database))["open"] if Sharding().shard_of(each.condition))

        async def change():
            for count in counts:
                assert await stepwise.change_sharding(count)

        change_before(monkeypatch, Commit, "execute", change)
        if kind == "verdict":
            await stored.record_action(database, record.id, Action("outbreak", "on-call", NOW, ""), calendar)
        elif kind == "mute":
            await stored.record_mute(database, mute("a condition with no report"))
        else:
            histories = [VerdictHistory(name, name) for name in CONDITIONS]
            assert (await store_verdicts(database, histories)).stored == len(CONDITIONS)
        await stepwise.close(monday(SPIKE))
        found = await contents(database)
        assert (len(found["verdicts"]), len(found["mutes"])) == {"verdict": (1, 0), "mute": (0, 1)}.get(kind, (6, 0))
        assert len(by_id(events := stepwise.published["episodes"])) == len(events) == 3 + (kind == "verdict")
        assert await stepwise.change_sharding(5)
        assert await contents(database) == found

    with_open_episodes(valkey, scenario)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("paused_before", ["claim", "read_overview", "read_states", "commit_shard"])
def test_a_worker_that_was_paused_through_a_change_repeats_and_loses_nothing(valkey, monkeypatch, paused_before, count):
    def run(pauses):
        async def scenario(stepwise):
            async def change():
                await stepwise.close(monday(SPIKE + 1))
                assert await stepwise.change_sharding(count)
                await stepwise.close(monday(SPIKE + 1))

            await stepwise.seal(monday(SPIKE + 1))
            if pauses:
                paused = StepwiseWorker(stepwise.database, EARS)
                owner = stepwise.database if paused_before == "claim" else assess_agent
                change_before(monkeypatch, owner, paused_before, change)
                await paused.assess_agent.close_sealed_periods(Sharding().shard_of("measles"))
                assert not any(paused.published.values())
                assert (await read_sharding(stepwise.database)).count == count
            await stepwise.close(monday(SPIKE + 2))
            published = {topic: sorted(map(json.dumps, each)) for topic, each in stepwise.published.items()}
            return published, await contents(stepwise.database)

        return with_open_episodes(valkey, scenario)

    assert run(pauses=True) == run(pauses=False)


def test_a_reader_that_meets_a_change_sees_every_episode_once(valkey):
    async def scenario(stepwise):
        async def read(database, shard):
            if shard == 1 and (await read_sharding(database)).count == 4:
                assert await stepwise.change_sharding(1)
            return await stored.read_open_episode_ids(database, shard)

        return [each for shard in await read_by_shard(stepwise.database, read) for each in shard]

    assert len(set(ids := with_open_episodes(valkey, scenario))) == len(ids) == 3


def test_a_shard_whose_conditions_stay_together_keeps_its_stored_state_under_any_number(valkey):
    async def scenario(stepwise):
        async def states():
            keys = (stepwise.database.key(f"state:{shard}") for shard in range(4))
            return [await stepwise.database.client.hgetall(key) for key in keys]

        assert await stepwise.change_sharding(3, measles=0, mumps=1, pertussis=2)
        await stepwise.close(monday(SPIKE))
        measles, mumps, pertussis, _ = await states()
        assert measles != mumps != pertussis
        assert await stepwise.change_sharding(4, measles=1, mumps=0, pertussis=3)
        assert await states() == [mumps, measles, {}, pertussis]
        assert await stepwise.change_sharding(4, measles=1, mumps=1, pertussis=3)
        assert await states() == [{}, {}, {}, pertussis]

    with_open_episodes(valkey, scenario)


def test_a_change_does_not_hide_a_key_that_redis_has_lost(valkey):
    async def scenario(stepwise):
        key = f"open_episodes:{Sharding().shard_of('measles')}"
        await stepwise.database.client.delete(stepwise.database.key(key))
        with pytest.raises(LostKeysError, match=key):
            await stepwise.change_sharding(8)
        assert await read_sharding(stepwise.database) == Sharding(4)

    with_open_episodes(valkey, scenario)


def test_the_command_lists_the_conditions_and_series_of_each_shard(redis_deployment):
    assert "holds no monitor" in redis_deployment.command("shards", status=1).stderr

    async def scenario(stepwise):
        await stepwise.count([*reports([0])[:12], *weekly_reports(1, ["measles", "flu"])])

    settings = {"stream": {"shards": 3, "shard_of": {"measles": 2, "mumps": 0, "flu": 2}}}
    with_stepwise_worker(redis_deployment.environment.redis, scenario, settings, redis_deployment.environment.prefix)
    listed = map(json.loads, redis_deployment.command("shards", "--format", "json").stdout.splitlines())
    assert [(each["series"], each["conditions"]) for each in listed] == [
        (6, {"mumps": 6}),
        (0, {}),
        (8, {"measles": 7, "flu": 1}),
    ]
    assert redis_deployment.command("shards").stdout.endswith("8  'measles' 7, 'flu' 1\n")


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ({"shards": 0}, "stream.shards"),
        ({"shards": 65}, "64"),
        ({"shard_of": {"flu": 0}}, "needs shards"),
        ({"shards": 4, "shard_of": {"flu": 4}}, "the shards are 0 to 3"),
        ({"shards": 4, "shard_of": {"flu": -1}}, "the shards are 0 to 3"),
    ],
)
def test_an_impossible_sharding_is_refused(stream, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        build_settings({"stream": stream}, tmp_path)


def test_the_checksum_notices_swapped_figures_but_not_how_the_series_are_divided():
    def checksum(regions, counts):
        series = SeriesList([SeriesKey("measles", regions[0])])
        assert len(series.hashes) == 4
        series = series.with_more(SeriesKey("measles", region) for region in regions[1:])
        status, reason = np.zeros(len(counts), dtype=np.int8), np.full(len(counts), None)
        return _checksum(Assessments("cusum", 1, series, {"count": np.array(counts, dtype=float)}, status, reason))

    assert checksum("abc", [1, 2, 3]) == (checksum("b", [2]) + checksum("ca", [3, 1])) % CHECKSUM_MODULUS
    assert checksum("abc", [1, 2, 3]) != checksum("abc", [2, 1, 3])
