"""Test `export` and `import`, and that every stored state of an earlier release still opens."""

import asyncio
import gzip
import json
from collections import Counter

import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.config.settings_file import build_settings
from stream_detect.notify.state import ForwarderState
from stream_detect.store.database import FORMAT, open_database
from stream_detect.store.deliveries import Lease
from stream_detect.store.episodes import read_past_episode_records, read_shard_episodes
from stream_detect.store.membership import Membership
from stream_detect.store.shards import read_sharding
from tests.admin import stored_episodes
from tests.admin.stored_state import LAST, LATER, OPEN, SETTINGS, earlier_reports, later_reports
from tests.support.deployment import stored_ledger
from tests.support.series import DATA
from tests.support.stepwise_worker import with_stepwise_worker

STORED = sorted(DATA.glob("state-format-*.jsonl.gz"))


def lines_of(path):
    return gzip.decompress(path.read_bytes()).splitlines(keepends=True)


def content(path):
    found = {}
    for line in map(json.loads, lines_of(path)[1:-1]):
        found.setdefault(line["key"], []).extend(line["items"])
    return {key: items if key == "accounts" else Counter(items) for key, items in found.items()}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")
def test_a_stored_state_opens_whole_and_goes_on(redis_deployment, stored):
    redis_deployment.command("import", stored)
    waiting = sum(redis_deployment.overview.outbox)

    async def scenario(stepwise):
        await stepwise.count(earlier_reports())
        assert (await stepwise.overview()).totals["duplicate"] == len(earlier_reports())
        await stepwise.count(later_reports())
        await stepwise.close(LAST)
        return stepwise.alarms, stepwise.published["episodes"], await stored_ledger(stepwise.database)

    alarms, events, ledger = with_stepwise_worker(
        redis_deployment.environment.redis, scenario, SETTINGS, redis_deployment.environment.prefix
    )
    rows = pd.DataFrame(map(json.loads, earlier_reports() + later_reports()))
    expected = detect(rows, SETTINGS).query(f"status == 'alarm' and date >= '{OPEN}'")
    assert 0 < waiting < len(alarms) + len(events)
    assert sum(count for count, _ in ledger.values()) == rows.groupby("id").tail(1)["count"].sum()
    alarms = pd.DataFrame(alarms).sort_values(["date", "method", "condition", "region"])
    expected = expected.sort_values(["date", "method", "condition", "region"])
    assert alarms["date"].min() < LATER
    assert alarms["score"].tolist() == pytest.approx(expected["score"].tolist(), rel=1e-9)


@pytest.mark.parametrize("stored", sorted(DATA.glob("episodes-format-*.jsonl.gz")), ids=lambda path: path.name)
def test_stored_episodes_open_whole_and_nobody_is_paged_again(redis_deployment, stored):
    redis_deployment.command("import", stored)
    environment, restarting_router = redis_deployment.environment, stored_episodes.restarting_router()

    async def scenario(stepwise):
        open_now, past = (
            await read_shard_episodes(stepwise.database, (await read_sharding(stepwise.database)).shard_of("measles")),
            await read_past_episode_records(stepwise.database, 9),
        )
        restarting_router.stored = await Lease(stepwise.database, 5).take()
        await stepwise.close(stored_episodes.OPEN)
        return stepwise, open_now, past

    stepwise, open_now, (past,) = with_stepwise_worker(
        environment.redis, scenario, stored_episodes.SETTINGS, environment.prefix
    )
    assert (past.actions, open_now.mutes) == ([stored_episodes.VERDICT], [stored_episodes.MUTE])
    (record,), (event,) = open_now.records, stored_episodes.events_of(stepwise)
    assert (event.episode.id, event.episode.paged, event.change, event.page) == (
        record.id,
        "2011-W29",
        "confirmed",
        False,
    )
    settled = {alarm["id"]: alarm["status"] for alarm in stepwise.published["alarms.early"]}
    assert settled == dict.fromkeys(open_now.early_alarms, "confirmed") != {}
    (waiting,) = ForwarderState(restarting_router.stored).deliveries.values()
    assert (waiting.message.kind, waiting.attempts) == ("page", 2)
    assert ("on-call", "page") not in restarting_router.handle_events(
        [event]
    ) + restarting_router.handle_stored_episodes([event.episode])


def test_export_gives_back_what_was_imported_and_leaves_out_no_key(redis_deployment, valkey, tmp_path):
    redis_deployment.command("import", STORED[-1])
    redis_deployment.command("export", tmp_path / "again.gz")
    assert content(tmp_path / "again.gz") == content(STORED[-1])
    assert (tmp_path / "again.gz").stat().st_mode & 0o077 == 0

    async def scenario(stepwise):
        await stepwise.count(later_reports())
        await stepwise.close(LAST)

    environment = redis_deployment.environment
    with_stepwise_worker(environment.redis, scenario, SETTINGS, environment.prefix)
    redis_deployment.command("export", tmp_path / "later.gz")
    keys = {key.decode().partition("stream-detect:")[2] for key in valkey.client.keys(f"{environment.prefix}*")}
    emptied = {f"outbox:{shard}" for shard in redis_deployment.overview.sharding.shards}
    assert keys - content(tmp_path / "later.gz").keys() - emptied <= {"claims", "account_marks"}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda lines: lines[:-1], "is cut short"),
        (lambda lines: lines[:3] + lines[4:], "lines were added or removed"),
        (lambda lines: [*lines[:5], lines[5][:-9], *lines[6:]], "line 6: is damaged"),
        (lambda lines: [line.replace(b'"key":"ids"', b'"key":"../other"') for line in lines], "is damaged"),
        (lambda lines: [lines[0].replace(b'"format":1', b'"format":99'), *lines[1:]], "Upgrade Stream Detect"),
        (lambda lines: [b"date,count\n"], "is not a file that `stream-detect export` wrote"),
        (lambda lines: [gzip.compress(b"".join(lines))[:-20]], "damaged or cut short"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_before_anything_is_written(
    redis_deployment, valkey, tmp_path, damage, cause
):
    (tmp_path / "state").write_bytes(b"".join(damage(lines_of(STORED[0]))))
    assert cause in redis_deployment.command("import", tmp_path / "state", status=2).stderr
    assert not valkey.client.keys(f"{redis_deployment.environment.prefix}*")


def test_import_never_overwrites_a_monitor_and_export_needs_one(redis_deployment, tmp_path):
    assert "nothing to export" in redis_deployment.command("export", tmp_path / "state", status=1).stderr
    redis_deployment.command("import", STORED[0])
    before = redis_deployment.overview
    assert "already holds a monitor" in redis_deployment.command("import", STORED[0], status=1).stderr
    assert redis_deployment.overview == before


def test_state_of_a_newer_format_is_refused(deployment, valkey):
    deployment.command("import", STORED[-1])
    valkey.client.hset(deployment.environment.name("stream-detect:meta"), "format", FORMAT + 1)
    for command in ("worker", "status"):
        assert "written by a newer release" in deployment.command(command, status=1).stderr


def test_a_worker_marks_an_older_format_as_its_own_once_the_older_workers_have_gone(redis_deployment, valkey, tmp_path):
    environment = redis_deployment.environment
    meta, leases = environment.name("stream-detect:meta"), environment.name("stream-detect:leases")

    async def join():
        async with open_database(environment.redis, environment.prefix) as database:
            membership = Membership(database, build_settings(SETTINGS, tmp_path))
            await database.client.hset(meta, "settings", database.settings_fingerprint)  # Only the format differs.
            return await membership.join()

    def exported_format():
        redis_deployment.command("export", tmp_path / "state.gz")
        return json.loads(lines_of(tmp_path / "state.gz")[0])["format"]

    redis_deployment.command("import", DATA / "state-format-1.jsonl.gz")
    valkey.client.zadd(leases, {"a released worker": 2**50})
    assert not asyncio.run(join())
    assert exported_format() == 1, "the release can still import a backup from before the upgrade"
    valkey.client.delete(leases)
    assert asyncio.run(join())
    assert int(valkey.client.hget(meta, "format")) == exported_format() == FORMAT > 1
