"""Test the scripts that count reports into the ledger."""

import asyncio
import datetime as dt
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.reader import rows_from_frame
from stream_detect.ingest.send_order import order_for_sending
from stream_detect.model.period_bucket import LEDGER_ENTRY
from stream_detect.model.topic_names import HISTORY_HEADER
from stream_detect.monitor.counts.ledger import write_buckets
from stream_detect.store.commits import Commit
from stream_detect.store.ledger.period_buckets import StoredBucket, compress_entries
from stream_detect.store.ledger.series_ids import SeriesSourceIds
from stream_detect.store.overview import LastClose
from tests.support.deployment import report, stored_ledger, summed
from tests.support.stepwise_worker import with_stepwise_worker

DAYS = st.dates(dt.date(2020, 12, 14), dt.date(2021, 1, 25))
ROWS = st.lists(
    st.fixed_dictionaries(
        {
            "id": st.sampled_from("abcde"),
            "revision": st.sampled_from([0, 1, 2**31, 2**32, 2**32 + 1, 2**63 - 1]),
            "condition": st.sampled_from(["measles", "mumps"]),
            "region": st.sampled_from(["01001", "Köln", None]),
            "date": DAYS,
            "report_date": DAYS,
            "count": st.sampled_from([0, 1, 7, 10**9, None]),
            "denominator": st.sampled_from([None, None, 10**9]),
        }
    ),
    min_size=1,
    max_size=20,
    unique_by=lambda row: (row["id"], row["revision"]),
)
SEEDED = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@SEEDED
@given(rows=ROWS, size=st.integers(1, 20), count_on=st.sampled_from(["date", "report_date"]))
@pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")
def test_the_script_writes_the_buckets_that_a_file_gives(valkey, rows, size, count_on):
    config, now = {"calendar": {"count_on": count_on}, "hl7": {"denominator": True}}, dt.datetime.now(dt.UTC)
    settings = build_settings(config, Path())
    ordered_reports = order_for_sending([rows_from_frame(pd.DataFrame(rows), settings, now.date(), "")], settings, now)
    values = [value for chunk in ordered_reports.messages() for _, value in chunk for _ in range(2)]

    async def scenario(stepwise):
        for begin in range(0, len(values), size):
            await stepwise.count(values[begin : begin + size])
        return [await stored_ledger(stepwise.database, part) for part in ("entries", "denominators")]

    buckets = write_buckets(ordered_reports.columns, settings.calendar).values()
    expected = [summed(buckets, ordered_reports.columns.series_sources, part) for part in ("entries", "denominators")]
    assert with_stepwise_worker(valkey.url, scenario, config) == expected


@SEEDED
@given(rows=ROWS, data=st.data())
def test_the_final_counts_are_right_in_any_order_and_on_any_partition(valkey, rows, data):
    partitions = data.draw(st.lists(st.integers(0, 2), min_size=len(rows), max_size=len(rows)))

    async def scenario(stepwise):
        for partition in range(3):
            await stepwise.count(
                [report(**row) for row, at in zip(rows, partitions, strict=True) if at == partition], partition
            )
        return await stored_ledger(stepwise.database)

    final, expected = Counter(), Counter()
    for (_, series_source, _), (count, _) in with_stepwise_worker(valkey.url, scenario).items():
        final[series_source.series.condition, series_source.series.region] += count
    for row in {row["id"]: row for row in sorted(rows, key=lambda row: row["revision"])}.values():
        expected[row["condition"], row["region"] or "unknown"] += row["count"] or 0
    assert final == expected


def mixed_feed(seed):
    """Return batches of mostly new reports, among which is every kind that a run must leave to the full rules."""
    draw, day, values = random.Random(seed), dt.date(2020, 6, 1), []
    for number in range(600):
        if draw.random() < 0.15:
            day += dt.timedelta(draw.choice([1, 1, 1, 1, -1, 7, 70, -70]))
        fields = {"region": draw.choice("abc"), "report_date": str(day), "count": draw.randrange(3)}
        if draw.random() < 0.1:
            fields |= draw.choice([{"count": None}, {"denominator": 9}, {"revision": 1}])
        id_ = max(0, number - draw.randrange(60)) if draw.random() < 0.1 else number
        values.append(report(id_, day - dt.timedelta(draw.choice([0] * 9 + [8])), **fields))
    return [values[begin : begin + 30] for begin in range(0, len(values), 30)]


@pytest.mark.parametrize("count_on", ["date", "report_date"])
@pytest.mark.parametrize("seed", range(4))
def test_counting_in_runs_stores_exactly_what_counting_row_by_row_stores(valkey, seed, count_on):
    async def stored(stepwise, in_runs):
        client, key, states, longest_run = stepwise.database.client, stepwise.database.key, [], 0
        for number, values in enumerate(mixed_feed(seed)):
            batch = await stepwise.batch(values)
            if number in (8, 14):  # From here on, some reports are late, and then some are too old.
                periods = batch.reports.period
                await client.hset(key("meta"), "sealed" if number == 8 else "horizon", int(np.median(periods)))
            longest_run = max(longest_run, *np.frombuffer(batch.rows.run_lengths, "<u4"))
            if not in_runs:
                batch = replace(batch, rows=replace(batch.rows, run_lengths=bytes(len(batch.rows.run_lengths))))
            await stepwise.count_agent.count(batch)
            states += [await client.hgetall(key(name)) for name in ("ids", "progress", "totals")]
            states.append(await client.smembers(key("differing_ids")))
        for bucket in await client.zrange(key("pages"), 0, -1):
            states += [await client.lrange(key(f"{name}:{int(bucket)}"), 0, -1) for name in ("page", "delays")]
        assert longest_run > 5
        return states, stepwise.rejections

    config = {"calendar": {"count_on": count_on}}
    in_runs = with_stepwise_worker(valkey.url, lambda stepwise: stored(stepwise, True), config)
    assert in_runs == with_stepwise_worker(valkey.url, lambda stepwise: stored(stepwise, False), config)


def test_a_batch_that_comes_twice_or_out_of_turn_changes_nothing(valkey):
    async def scenario(stepwise):
        batch, stale = await stepwise.batch([report(1, "2020-01-06")]), await stepwise.batch([report(2, "2020-01-06")])
        for each in (batch, batch, stale):
            await stepwise.count_agent.count(each)
        assert not stale.cursor.valid
        return await stepwise.overview()

    overview = with_stepwise_worker(valkey.url, scenario)
    assert (overview.offsets, overview.ids, overview.totals["counted"], overview.totals["duplicate"]) == (
        {0: 1},
        1,
        1,
        0,
    )


def test_the_count_agent_says_when_a_partition_reaches_a_later_day(valkey):
    async def scenario(stepwise):
        event, said = stepwise.count_agent.reached_a_new_day, []
        for number, (partition, day) in enumerate([(0, 7), (0, 7), (0, 6), (1, 7), (0, 8)]):
            await stepwise.count([report(number, f"2020-01-0{day}")], partition)
            said.append(event.is_set())
            event.clear()
        return said

    assert with_stepwise_worker(valkey.url, scenario) == [True, False, False, True, True]


def test_a_batch_larger_than_lua_can_unpack_is_counted(valkey):
    async def scenario(stepwise):
        await stepwise.count([report(n % 9000, "2020-01-06", region=f"r{n % 9000}") for n in range(10_000)])
        return await stepwise.overview()

    overview = with_stepwise_worker(valkey.url, scenario)
    assert (overview.series_sources, overview.totals["counted"], overview.totals["duplicate"]) == (9000, 9000, 1000)


def test_two_spellings_of_a_code_in_one_batch_are_one_series_source(valkey):
    async def scenario(stepwise):
        await stepwise.count([report(n, "2020-01-06", region=region) for n, region in enumerate(["a", " a", "b"])])
        return (await stepwise.overview()).series_sources, await stored_ledger(stepwise.database)

    series_sources, ledger = with_stepwise_worker(valkey.url, scenario)
    counts = {series_source.series.region: count for (_, series_source, _), (count, _) in ledger.items()}
    assert (series_sources, counts) == (2, {"a": 2, "b": 1})


def test_a_worker_notices_that_a_restored_redis_has_renumbered_the_series_sources(own_valkey):
    async def scenario(stepwise):
        await stepwise.count([report(1, "2020-01-06", region="a"), report(2, "2020-01-06", region="b")])
        own_valkey.client.flushall()
        other = await type(stepwise)(stepwise.database).join()
        await other.count([report(2, "2020-01-06", region="b"), report(1, "2020-01-06", region="a")])
        await stepwise.count([report(3, "2020-01-06", region="a", count=5)])
        return await stored_ledger(stepwise.database)

    ledger = with_stepwise_worker(own_valkey.url, scenario)
    assert {series_source.series.region: count for (_, series_source, _), (count, _) in ledger.items()} == {
        "a": 6,
        "b": 1,
    }


def test_batches_that_ask_for_numbers_at_once_leave_the_latest_version_even_if_the_first_reply_is_slow(valkey):
    async def scenario(stepwise):
        class SlowAtFirst:
            delays = iter([0.1, 0])

            async def write(self, *arguments):
                delay, reply = next(self.delays), await stepwise.database.write(*arguments)
                await asyncio.sleep(delay)
                return reply

        series_ids = SeriesSourceIds([b"a", b"b", b"c"])
        asking = (series_ids.numbers(SlowAtFirst(), np.array(each), 10) for each in ([0], [1, 2]))
        numbers = await asyncio.gather(*asking)
        return sorted(np.concatenate(numbers)), series_ids.version[0]

    assert with_stepwise_worker(valkey.url, scenario) == ([0, 1, 2], 3)


def test_a_close_is_not_stored_once_another_worker_has_claimed_the_shard(valkey):
    async def scenario(stepwise):
        first, second = await stepwise.database.claim(0), await stepwise.database.claim(0)
        for claim, period in ((second, 7), (first, 9)):
            commit = Commit(0, "", claim.token)
            commit.store_close(LastClose(period), {})
            commit.publish("alarms", "a", {"id": "a"})
            await commit.execute(stepwise.database)
        return await stepwise.overview()

    overview = with_stepwise_worker(valkey.url, scenario)
    assert (overview.closes[0].period, overview.outbox[0]) == (7, 1)


def test_neither_an_id_nor_an_unknown_field_is_stored(own_valkey):
    value = report("patient-4711", "2020-01-06", region="Bonn", name="Mustermann", strata={"postcode": "53111"})
    with_stepwise_worker(own_valkey.url, lambda stepwise: stepwise.count([value]))
    own_valkey.client.ping()
    stored = b"".join(path.read_bytes() for path in own_valkey.folder.rglob("*.aof"))
    assert b"Bonn" in stored
    assert not [text for text in (b"patient-4711", b"Mustermann", b"53111") if text in stored]


@pytest.mark.parametrize(
    ("header", "first_alarm"), [(b"2025-01-06", "2025-03-17"), (b"\xff", "2025-01-06"), (b"2999-01-01", "2025-05-26")]
)
def test_history_silences_its_own_conditions_and_never_the_future(valkey, header, first_alarm):
    def reports(condition):
        """There are spikes on 2025-01-06, on 2025-03-17 and in the week whose deadline is today."""
        dates = [dt.date(2024, 10, 28) + dt.timedelta(weeks=week) for week in range(31)]
        return [
            report(f"{condition}-{week}", date, condition=condition, count=200 if week in (10, 20, 30) else 10)
            for week, date in enumerate(dates)
        ]

    async def scenario(stepwise):
        await stepwise.count(reports("measles"), 0, [(HISTORY_HEADER, header)])
        await stepwise.count(reports("mumps"), 1)
        await stepwise.close("2025-05-26")
        return stepwise.alarms

    alarms = with_stepwise_worker(valkey.url, scenario, {"detector": [{"method": "ears"}]})
    first = {name: min(a["date"] for a in alarms if a["condition"] == name) for name in ("measles", "mumps")}
    assert first == {"measles": first_alarm, "mumps": "2025-01-06"}


def test_compression_keeps_every_sum_even_past_the_width_of_an_entry():
    entries = np.array(
        [(0, 5, 10**9, 0)] * 3 + [(1, 5, 0, 1)] * 200 + [(2, 4, 3, 0), (2, 4, -3, 0)], dtype=LEDGER_ENTRY
    )
    bucket = StoredBucket(5, [], compress_entries(entries), False).decode()
    assert summed([bucket], "abc") == {(5, "a", 5): (3 * 10**9, 0), (5, "b", 5): (0, 200)}
    assert bucket.entries["series_source"].tolist().count(2) == 1
