"""Test that confirmed excess stays out of a monitor's baselines, and that `detect` and a rebuild give the same."""

import datetime as dt
import json
import random
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from stream_detect import InputWarning, detect
from stream_detect.admin.archive import export_state, import_state
from stream_detect.admin.verdicts import export_verdicts, import_verdicts
from stream_detect.api import replay_rows
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.ingest.verdicts_file import read_verdicts_file
from stream_detect.model.episode import Action, Mute
from stream_detect.model.errors import ServiceError
from stream_detect.model.series import SeriesKey
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
from stream_detect.monitor.episodes.replayed_verdicts import ReplayedVerdicts
from stream_detect.store import episodes as stored
from stream_detect.store.database import FORMAT, open_database
from stream_detect.store.shards import Sharding
from stream_detect.web.service import ReviewService
from stream_detect.worker.shard_engine import ShardEngine
from tests.admin import stored_episodes
from tests.support.deployment import monday, report
from tests.support.series import DATA
from tests.support.stepwise_worker import with_stepwise_worker

NOW = dt.datetime(2025, 6, 2, tzinfo=dt.UTC)
SHARD = Sharding().shard_of("measles")
# The expected count of EARS C1 is the mean of the 7 weeks before.
TOML = """
detector = [{ method = "ears", variant = "C1" }, { method = "cusum", train_periods = 56 }]
episodes = { quiet_periods = 2 }
"""
SETTINGS = tomllib.loads(TOML)
FIRST, LAST = 60, 70
ADDED = {FIRST: 40, FIRST + 1: 90, FIRST + 2: 200, FIRST + 6: 30}  # The first outbreak hides the second from EARS.
COUNTS = {
    (region, week): random.Random(f"{region}{week}").randrange(8, 13) + (region == "a") * ADDED.get(week, 0)
    for region in "ab"
    for week in range(LAST + 1)
} | {("b", week): 8 for week in ADDED}
REPORTS = [report(f"{region}{week}", monday(week), region=region, count=n) for (region, week), n in COUNTS.items()]
TABLE = pd.DataFrame(map(json.loads, REPORTS))
FIGURES = ["method", "region", "period", "count", "expected", "upper"]


async def act(stepwise, kind):
    """Act on the episode of the first outbreak, and return it."""
    events = [each["episode"] for each in stepwise.published["episodes"] if each["date"] == monday(FIRST)]
    action = Action(kind, "on-call", dt.datetime.now(dt.UTC), "a note that names a patient")
    return await stored.record_action(stepwise.database, events[0]["id"], action, stepwise.settings.calendar)


async def write_verdicts(stepwise, path):
    path.write_text("".join((await export_verdicts(stepwise.database))[1]))
    return path


async def checksum(stepwise):
    return (await stepwise.overview()).closes[SHARD].checksum


def run_monitor(valkey, verdicts, path, *, stops=(), restart=False, prefix=None):
    """Give each verdict after the close of its week, export them all, and return the alarms and the checksum."""

    async def scenario(stepwise):
        await stepwise.count(REPORTS)
        for week in sorted({*verdicts, *stops, LAST}):
            await stepwise.close(monday(week))
            if week in verdicts:
                await act(stepwise, verdicts[week])
            if restart:
                stepwise.restart()
        await write_verdicts(stepwise, path)
        return stepwise.alarms, await checksum(stepwise)

    return with_stepwise_worker(valkey.url, scenario, SETTINGS, prefix)


def figures(alarms):
    table = alarms.query("status == 'alarm'") if isinstance(alarms, pd.DataFrame) else pd.DataFrame(alarms)
    return sorted(table[FIGURES].round(6).values.tolist())


def ears_expects(assessments, region="a"):
    rows = assessments.query(f"method.str.startswith('ears') and region == '{region}'")
    return dict(enumerate(rows["expected"]))


def test_a_confirmed_outbreak_no_longer_hides_the_next_and_the_counts_stay(valkey, tmp_path):
    alarms, _ = run_monitor(valkey, {FIRST: "outbreak"}, path := tmp_path / "verdicts.csv")
    plain, confirmed = detect(TABLE, SETTINGS), detect(TABLE, SETTINGS, verdicts=path)
    second = "method.str.startswith('ears') and region != 'b' and period == '2011-W15'"
    assert (set(plain.query(second)["status"]), set(confirmed.query(second)["status"])) == ({"ok"}, {"alarm"})
    assert ears_expects(plain)[FIRST + 6] > 50
    assert 8 < ears_expects(confirmed)[FIRST + 6] < 13, "the excess after the verdict stays out too"
    assert 16 < ears_expects(confirmed, "*")[FIRST + 6] < 26
    assert plain["count"].equals(confirmed["count"])
    assert figures(alarms) == figures(confirmed)
    assert "patient" not in path.read_text()


@pytest.mark.parametrize(
    ("verdicts", "changed"),
    [
        ({FIRST + 1: "outbreak", FIRST + 3: "reopened"}, [2, 3]),
        ({FIRST: "outbreak", FIRST + 1: "false_alarm", FIRST + 3: "outbreak", FIRST + 5: "reopened"}, [1, 4, 5]),
        ({FIRST + 5: "outbreak"}, [6, 7, 8, 9]),
        ({FIRST: "false_alarm"}, []),
    ],
)
def test_a_verdict_applies_from_the_next_close_whatever_the_batches_and_restarts(valkey, tmp_path, verdicts, changed):
    alarms, total = run_monitor(valkey, verdicts, path := tmp_path / "verdicts.csv")
    stepped = run_monitor(valkey, verdicts, tmp_path / "stepped.csv", stops=range(FIRST - 1, LAST), restart=True)
    assert stepped == (alarms, total)
    plain, replayed = ears_expects(detect(TABLE, SETTINGS)), detect(TABLE, SETTINGS, verdicts=path)
    differ = [week - FIRST for week in range(FIRST, LAST + 1) if ears_expects(replayed)[week] != plain[week]]
    assert differ == changed
    assert figures(alarms) == figures(replayed)


def test_a_verdict_that_comes_during_a_close_applies_to_that_close(valkey, tmp_path, monkeypatch):
    close_period, prefix, raced = ShardEngine.close_period, f"{tmp_path.name}.", []

    async def scenario(stepwise):
        async def person(other):
            other.published = stepwise.published
            raced.append(await act(other, "outbreak"))

        def close_while_a_person_acts(engine, *arguments):
            if engine.owns("measles") and not raced:
                with ThreadPoolExecutor() as elsewhere:
                    elsewhere.submit(with_stepwise_worker, valkey.url, person, SETTINGS, prefix).result()
            return close_period(engine, *arguments)

        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST))
        monkeypatch.setattr(ShardEngine, "close_period", close_while_a_person_acts)
        await stepwise.close(monday(LAST))
        return stepwise.alarms, await checksum(stepwise)

    result = with_stepwise_worker(valkey.url, scenario, SETTINGS, prefix)
    assert raced
    assert result == run_monitor(valkey, {FIRST: "outbreak"}, tmp_path / "verdicts.csv")


def test_a_close_that_comes_while_a_verdict_is_stored_does_not_get_the_verdict(valkey, monkeypatch):
    async def scenario(stepwise):
        read_history = stored.read_verdict_history

        async def close_meanwhile(*arguments):
            await stepwise.close(monday(FIRST + 5))
            return await read_history(*arguments)

        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST + 4))
        monkeypatch.setattr(stored, "read_verdict_history", close_meanwhile)
        assert (await act(stepwise, "outbreak")).resolved, "so the close changes no episode"
        (history,) = await stored.read_verdicts(stepwise.database, [SHARD])
        return {each.first_close for each in history.excess}, (await stepwise.overview()).assessed

    first_closes, closed = with_stepwise_worker(valkey.url, scenario, SETTINGS | {"detector": SETTINGS["detector"][:1]})
    assert first_closes == {closed + 1}


def test_early_alarms_and_the_review_app_use_the_verdict_at_once(valkey):
    async def scenario(stepwise):
        service, seen = ReviewService(stepwise.database, stepwise.settings), []
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST + 5))
        for kind in ("acknowledged", "outbreak"):
            await act(stepwise, kind)
            await stepwise.check_early_alarms()
            seen.append([each for each in stepwise.published["alarms.early"] if each["method"].startswith("ears")])
        await stepwise.seal(monday(LAST))
        await service.series(SeriesKey("measles", "a"))  # The review app is ahead of the worker.
        await stepwise.close(monday(FIRST + 7))
        return stepwise.alarms, seen, await service.series(SeriesKey("measles", "a"))

    alarms, (before, after), view = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    closed = [each for each in alarms if each["method"].startswith("ears") and each["date"] == monday(FIRST + 6)]
    assert before == []
    assert figures(after) == figures(closed) != []
    (alarm,) = (each for each in closed if each["region"] == "a")
    assert view.tracks[0].upper[view.periods.index(alarm["period"])] == pytest.approx(alarm["upper"])


def test_the_review_app_forgets_its_charts_when_a_verdict_changes_a_period_that_they_show(valkey):
    async def scenario(stepwise):
        service, key = ReviewService(stepwise.database, stepwise.settings), SeriesKey("measles", "a")
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST + 2))
        await stepwise.seal(monday(FIRST + 3))
        before = await service.series(key)
        await act(stepwise, "outbreak")
        return before.tracks[0].expected[-1], (await service.series(key)).tracks[0].expected[-1]

    before, after = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    assert after < 20 < 50 < before


def test_detect_finds_an_episode_under_another_id_and_goes_on_after_the_export(valkey, tmp_path):
    async def scenario(stepwise):
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST - 1))
        await stepwise.check_early_alarms()
        episode = await act(stepwise, "outbreak")
        assert episode.provisional
        await stepwise.close(monday(FIRST))
        await write_verdicts(stepwise, path)
        path.write_text(path.read_text().replace(episode.id, "another"))
        await stepwise.close(monday(LAST))
        return stepwise

    path = tmp_path / "verdicts.csv"
    stepwise = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    assert (
        figures(stepwise.alarms) == figures(detect(TABLE, SETTINGS, verdicts=path)) != figures(detect(TABLE, SETTINGS))
    )
    settings = stepwise.settings
    replay = replay_rows([rows_from_frame(TABLE, settings, NOW.date(), "")], settings, None, NOW)
    episodes = ReplayedEpisodes(settings, ReplayedVerdicts(read_verdicts_file(path, settings), replay))
    for period, blocks in replay.closes():
        episodes.add(blocks, period)
    (confirmed,) = (record.episode(settings.calendar) for record in episodes.records if record.verdict)
    assert (confirmed.verdict, str(confirmed.opened_date)) == ("outbreak", monday(FIRST))


def test_detect_gives_the_monitors_assessments_although_a_mute_changed_the_episode(valkey, tmp_path):
    async def scenario(stepwise):
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST))
        await act(stepwise, "outbreak")
        until = dt.date.fromisoformat(monday(FIRST + 2))
        await stored.record_mute(stepwise.database, Mute("measles", "*", {}, until, "on-call", NOW))
        await stepwise.close(monday(LAST))
        return stepwise.alarms, await write_verdicts(stepwise, tmp_path / "verdicts.csv")

    alarms, path = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    replayed = detect(TABLE, SETTINGS, verdicts=path)
    assert figures(alarms) == figures(replayed)
    assert 40 < ears_expects(replayed)[FIRST + 3] < ears_expects(detect(TABLE, SETTINGS))[FIRST + 3]


def test_detect_warns_of_verdicts_that_fit_nothing(valkey, tmp_path):
    run_monitor(valkey, {FIRST: "outbreak"}, path := tmp_path / "verdicts.csv")
    with pytest.warns(InputWarning) as warnings:
        detect(TABLE.assign(condition="mumps"), SETTINGS, verdicts=path)
    assert [str(each.message)[:19] for each in warnings] == ["no episode of this ", "the reports lack 1 "]


def test_a_rebuilt_monitor_has_the_same_assessments_and_the_same_export(valkey, tmp_path):
    verdicts = {FIRST: "outbreak", FIRST + 3: "reopened", FIRST + 4: "outbreak"}
    _, total = run_monitor(valkey, verdicts, path := tmp_path / "verdicts.csv")

    async def rebuild(stepwise):
        assert await import_verdicts(stepwise.database, path) == 1
        await stepwise.count(REPORTS, headers=[(HISTORY_HEADER, monday(LAST).encode())])
        await stepwise.close(monday(LAST))
        await import_verdicts(stepwise.database, path)  # A second import changes nothing, and warns of nothing.
        return await checksum(stepwise), await write_verdicts(stepwise, tmp_path / "again.csv")

    rebuilt_total, again = with_stepwise_worker(valkey.url, rebuild, SETTINGS)
    assert (rebuilt_total, again.read_text()) == (total, path.read_text())


def test_a_late_import_changes_no_closed_period_and_no_verdict_of_the_monitor_itself(valkey, tmp_path):
    run_monitor(valkey, {FIRST: "outbreak"}, path := tmp_path / "verdicts.csv")

    async def scenario(stepwise):
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST + 4))
        with pytest.warns(InputWarning, match="take effect only at the next close"):
            await import_verdicts(stepwise.database, path)
        await stepwise.close(monday(FIRST + 6))
        await act(stepwise, "false_alarm")
        with pytest.warns(InputWarning, match="were given in this monitor"):
            assert await import_verdicts(stepwise.database, path) == 0
        await stepwise.close(monday(LAST))
        return stepwise.alarms, await write_verdicts(stepwise, tmp_path / "late.csv")

    alarms, late = with_stepwise_worker(valkey.url, scenario, SETTINGS)
    plain, replayed = ears_expects(detect(TABLE, SETTINGS)), detect(TABLE, SETTINGS, verdicts=late)
    assert [week - FIRST for week in range(FIRST, LAST) if ears_expects(replayed)[week] != plain[week]] == [5, 6]
    assert figures(alarms) == figures(replayed)


def test_detectors_that_warm_up_after_an_import_of_the_state_use_the_verdicts_of_each_close(valkey, tmp_path):
    verdicts = {FIRST: "outbreak", FIRST + 4: "reopened"}
    _, total = run_monitor(valkey, verdicts, tmp_path / "verdicts.csv")

    async def before(stepwise):
        await stepwise.count(REPORTS)
        for week, kind in verdicts.items():
            await stepwise.close(monday(week))
            await act(stepwise, kind)
        await stepwise.database.client.delete(stepwise.database.key(f"state:{SHARD}"))
        await export_state(stepwise.database, tmp_path / "state.gz")
        async with open_database(valkey.url, f"{tmp_path.name}.") as copy:
            await import_state(copy, tmp_path / "state.gz")
            assert await stored.read_verdicts(copy, [SHARD]) == await stored.read_verdicts(stepwise.database, [SHARD])

    async def after(stepwise):
        await stepwise.close(monday(LAST))
        return await checksum(stepwise)

    with_stepwise_worker(valkey.url, before, SETTINGS)
    assert with_stepwise_worker(valkey.url, after, SETTINGS, f"{tmp_path.name}.") == total


def test_a_verdict_from_before_the_upgrade_has_no_effect_until_it_is_given_again(redis_deployment, valkey):
    redis_deployment.command("import", DATA / "episodes-format-1.jsonl.gz")
    environment = redis_deployment.environment

    async def scenario(stepwise):
        database, calendar = stepwise.database, stepwise.settings.calendar
        (past,) = await stored.read_past_episode_records(database, 9)
        await stepwise.close(stored_episodes.OPEN)
        assert (past.verdict, await stored.read_verdicts(database, [SHARD])) == ("outbreak", [])

        await database.client.hset(database.key("meta"), "format", 1)
        await database.client.zadd(database.key("leases"), {"a released worker": 2**50})
        with pytest.raises(ServiceError, match="workers of an older release"):
            await stored.record_action(database, past.id, stored_episodes.VERDICT, calendar)
        await database.client.delete(database.key("leases"))
        await stored.record_action(database, past.id, stored_episodes.VERDICT, calendar)
        return await stored.read_verdicts(database, [SHARD]), (await stepwise.overview()).meta_number("format")

    (history,), marked = with_stepwise_worker(environment.redis, scenario, stored_episodes.SETTINGS, environment.prefix)
    assert sum(each.cases for each in history.excess) == pytest.approx(20, abs=2)
    assert marked == FORMAT


def test_the_commands_export_verdicts_and_detect_gives_the_monitors_alarms(redis_deployment, valkey, tmp_path):
    path, cases = tmp_path / "exported.csv", tmp_path / "cases.csv"
    assert "start a worker" in redis_deployment.command("export-verdicts", path, status=1).stderr
    alarms, _ = run_monitor(valkey, {FIRST: "outbreak"}, cases, prefix=redis_deployment.environment.prefix)
    assert "on 1 episode to" in redis_deployment.command("export-verdicts", path).stderr
    assert "left out" in redis_deployment.command("import-verdicts", path).stderr
    TABLE.to_csv(cases, index=False)
    redis_deployment.configure(TOML)
    bulletin = tmp_path / "bulletin.html"
    printed = redis_deployment.command("detect", cases, "--verdicts", path, "--format", "json", "--report", bulletin)
    assert figures(list(map(json.loads, printed.stdout.splitlines()))) == figures(alarms)
    assert '"verdict":"outbreak"' in bulletin.read_text()


def test_load_takes_the_verdicts_and_gives_the_assessments_of_the_old_monitor(deployment, valkey, tmp_path):
    _, total = run_monitor(valkey, {FIRST: "outbreak"}, path := tmp_path / "verdicts.csv")
    TABLE.to_csv(cases := tmp_path / "cases.csv", index=False)
    deployment.configure(TOML)
    assert "start a worker" in deployment.command("load", cases, "--verdicts", path, status=1).stderr
    deployment.start_worker()
    assert "Imported the verdicts on 1 episode." in deployment.command("load", cases, "--verdicts", path).stderr
    deployment.command("close", "--through", monday(LAST))
    assert deployment.overview.closes[SHARD].checksum == total


def test_the_excess_of_a_merged_episode_stays_out_until_the_survivor_gets_a_verdict(valkey, tmp_path):
    (regions := tmp_path / "regions.csv").write_text("region,neighbours\na,b\nb,a c\nc,b\ncity,\n")
    settings = {"detector": SETTINGS["detector"][:1], "series": {"regions": str(regions)}}
    # The last of these joins the other two, which have both been in alarm in the week before it.
    added = {("c", FIRST - 1): 10, ("c", FIRST): 30, ("a", FIRST): 40, ("b", FIRST + 1): 60}
    counts = {(region, week): 10 + week % 2 + added.get((region, week), 0) for region in "abc" for week in range(LAST)}
    counts |= {("city", week): 1000 * (1 + week % 2) for week in range(LAST)}  # So the total raises no alarm.
    reports = [report(f"{region}{week}", monday(week), region=region, count=n) for (region, week), n in counts.items()]

    async def scenario(stepwise):
        await stepwise.count(reports)
        await stepwise.close(monday(FIRST))
        confirmed = await act(stepwise, "outbreak")
        await stepwise.close(monday(FIRST + 3))
        (merged,) = await stored.read_episode_records(stepwise.database, [confirmed.id])
        action = Action("false_alarm", "on-call", dt.datetime.now(dt.UTC))
        assert await stored.record_action(stepwise.database, merged.merged_into, action, stepwise.settings.calendar)
        return await write_verdicts(stepwise, tmp_path / "verdicts.csv")

    path, table = with_stepwise_worker(valkey.url, scenario, settings), pd.DataFrame(map(json.loads, reports))
    plain, replayed = (ears_expects(detect(table, settings, verdicts=each)) for each in (None, path))
    assert [week - FIRST for week in range(FIRST, LAST) if replayed[week] != plain[week]] == [1, 2, 3]


def test_a_verdict_outlives_late_history_and_the_dropping_of_old_counts(valkey, tmp_path):
    settings = {"detector": SETTINGS["detector"][:1], "stream": {"history_years": 1}}
    history = [report(f"c{week}", monday(week), region="c", count=10) for week in range(FIRST + 2)]

    async def scenario(stepwise):
        await stepwise.count(REPORTS)
        await stepwise.close(monday(FIRST + 1))
        await act(stepwise, "outbreak")
        await stepwise.count(history, headers=[(HISTORY_HEADER, monday(FIRST + 1).encode())])
        await stepwise.close(monday(LAST))
        before = (await write_verdicts(stepwise, tmp_path / "verdicts.csv")).read_text()
        await stepwise.close(monday(LAST + 60))
        return stepwise.alarms, before, (await write_verdicts(stepwise, tmp_path / "verdicts.csv")).read_text()

    alarms, before, after = with_stepwise_worker(valkey.url, scenario, settings)
    (second,) = (each for each in alarms if (each["region"], each["date"]) == ("a", monday(FIRST + 6)))
    assert 8 < second["expected"] < 13
    assert before.count(",excess,") == after.count(",excess,") >= 3
