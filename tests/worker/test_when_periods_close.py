"""Test on real Kafka when periods close. test_watermark.py tests the same rules as timelines."""

import asyncio
import datetime as dt
import os
import pty
import signal
import subprocess
import sys
import time

from aiokafka import AIOKafkaProducer
from aiokafka.admin import NewPartitions

from stream_detect.model.calendar import Calendar
from stream_detect.model.topic_names import REPORTS
from tests.support.deployment import ROOT, report
from tests.support.servers import wait_for

CALENDAR = Calendar()
START = CALENDAR.period_holding(dt.date(2020, 1, 6))
LONG_ENOUGH = 2.5  # This many seconds are five settling times.


def two_in(week, tag=""):
    """Return two reports on the Wednesday of a week, which is past the deadline of the week before."""
    date = CALENDAR.first_date(START + week) + dt.timedelta(2)
    return [report(f"{tag}{week}-{number}", date) for number in (1, 2)]


def wait_until_closed(deployment, week):
    wait_for(lambda: deployment.overview.assessed >= START + week, f"week {week} to close")
    assert deployment.overview.sealed == START + week


def stays_at(deployment, week):
    time.sleep(LONG_ENOUGH)
    assert deployment.overview.sealed == START + week


def counts(deployment):
    """Return the counts by bucket and period, both in weeks from the start."""
    return {(bucket - START, period - START): count for (bucket, _, period), (count, _) in deployment.ledger.items()}


def test_idle_partitions_a_pause_a_mistyped_date_and_a_late_report(deployment):
    worker = deployment.start_worker()
    deployment.produce([report("typo", "2002-01-08"), *two_in(0), *two_in(1), *two_in(4)], partition=0)
    wait_until_closed(deployment, 3)
    assert deployment.overview.meta_number("opening") == START

    deployment.produce([report("typo-2", "2021-02-10")], partition=1)
    stays_at(deployment, 3)

    deployment.produce([report("late", "2020-01-15")], partition=2)
    deployment.wait_until_counted()
    assert counts(deployment)[4, 1] == 1
    assert (worker.metric("late_reports_total"), worker.metric("reports_total", outcome="counted")) == (1, 9)


def test_an_open_transaction_holds_the_watermark_and_an_aborted_one_is_not_counted(deployment):
    deployment.start_worker()
    deployment.produce([*two_in(0), *two_in(1)], partition=0)
    wait_until_closed(deployment, 0)
    topic = deployment.environment.name(REPORTS)

    async def transact():
        async with AIOKafkaProducer(**deployment.environment.kafka_options, transactional_id=topic) as producer:
            async with producer.transaction():
                await producer.send_and_wait(topic, two_in(1, "committed")[0], partition=1)
                await asyncio.to_thread(deployment.produce, two_in(5), partition=0)
                await asyncio.to_thread(stays_at, deployment, 0)
            await producer.begin_transaction()
            for value in two_in(9, "aborted"):
                await producer.send_and_wait(topic, value, partition=1)
            await producer.abort_transaction()

    asyncio.run(transact())
    wait_until_closed(deployment, 4)
    assert counts(deployment) == {(0, 0): 2, (1, 1): 3, (5, 5): 2}
    assert deployment.wait_until_counted().totals["late"] == 0


def test_the_partitions_of_a_frozen_worker_hold_the_watermark_until_they_are_counted(deployment):
    frozen, _ = deployment.start_worker(), deployment.start_worker()
    wait_for(
        lambda: [len(assignment.partitions) for assignment in deployment.overview.workers.values()] == [2, 2],
        "a fair share",
    )
    theirs = next(
        assignment.partitions for name, assignment in deployment.overview.workers.items() if frozen.is_named(name)
    )
    frozen.process.send_signal(signal.SIGSTOP)
    deployment.produce([*two_in(0, "held"), *two_in(2, "held")], partition=theirs[0])
    deployment.produce([*two_in(0), *two_in(6)], partition=min({0, 1, 2, 3} - set(theirs)))

    wait_until_closed(deployment, 5)
    assert counts(deployment) == {(0, 0): 4, (2, 2): 2, (6, 6): 2}


def test_a_new_partition_is_counted_from_its_start_before_anything_more_closes(deployment):
    deployment.start_worker()
    deployment.produce([*two_in(0), *two_in(1)], partition=0)
    wait_until_closed(deployment, 0)
    deployment.administer(lambda admin, topic: admin.create_partitions({topic: NewPartitions(5)}))
    time.sleep(0.3)
    deployment.produce(two_in(1, "new"), partition=4)
    deployment.produce(two_in(6), partition=0)
    wait_until_closed(deployment, 5)
    assert counts(deployment) == {(0, 0): 2, (1, 1): 4, (6, 6): 2}


def test_the_clock_closes_a_live_feed_that_fell_silent_and_a_silent_period_is_not_assessed(deployment):
    today = dt.datetime.now(dt.UTC).date()
    deployment.configure('[calendar]\nperiod = "day"')
    deployment.create_topics()
    deployment.produce([report(f"{ago}-{n}", today - dt.timedelta(ago)) for ago in range(40, 5, -1) for n in (1, 2)], 0)
    deployment.start_worker()

    wait_for(lambda: deployment.overview.assessed >= today.toordinal() - 2, "the clock to close")
    overview = deployment.overview
    assert overview.sealed == dt.datetime.now(dt.UTC).toordinal() - 2
    watching = [outcome for outcome in overview.outcomes if outcome.method != "mem"]
    assert watching
    for outcome in watching:
        assert (outcome.ok, outcome.not_assessed) == (0, 1)
        assert outcome.reason.startswith("no report at all came")
    assert "could not assess any series" in deployment.command("status").stdout


def test_the_clock_leaves_the_days_after_a_loaded_history_open_until_a_feed_has_begun(deployment):
    today = dt.datetime.now(dt.UTC).date()
    deployment.configure('[calendar]\nperiod = "day"')
    rows = "".join(f"{today - dt.timedelta(ago)},3\n" for ago in range(40, 7, -1))
    (history := deployment.folder / "measles.csv").write_text(f"date,count\n{rows}")
    assert "`send` them before the live feed starts" in deployment.command("load", history).stderr
    deployment.start_worker()
    wait_for(lambda: deployment.overview.assessed >= today.toordinal() - 8, "the history to close")
    time.sleep(LONG_ENOUGH)
    assert deployment.overview.sealed == today.toordinal() - 8
    deployment.command("load", history)

    deployment.produce([report("news", today - dt.timedelta(7))])
    wait_for(lambda: deployment.overview.assessed >= today.toordinal() - 2, "the clock to close")
    assert deployment.overview.totals["late"] == 0


def test_close_refuses_the_future_and_says_when_there_is_nothing_to_close(deployment):
    deployment.start_worker()
    assert "'2999-01-01' is in the future" in deployment.command("close", "--through", "2999-01-01", status=2).stderr
    assert "nothing to close" in deployment.command("close", "--through", "2020-01-06", status=1).stderr
    deployment.produce(two_in(0))
    assert "Closed through 2020-W04" in deployment.command("close", "--through", "2020-W04").stderr
    assert "Closed through 2020-W04" in deployment.command("close", "--through", "2020-W02").stderr


def test_close_asks_on_a_terminal_before_it_closes_the_current_week(deployment):
    today = dt.datetime.now(dt.UTC).date()
    deployment.start_worker()
    deployment.produce([report(1, today)])
    terminal, device = pty.openpty()

    def answer(text):
        os.write(terminal, text)
        command = [sys.executable, "-m", "stream_detect", "close", "--through", str(today)]
        options = {"env": os.environ | deployment.variables, "stdout": subprocess.DEVNULL, "timeout": 60, "cwd": ROOT}
        return subprocess.run(command, stdin=device, stderr=device, **options).returncode, os.read(terminal, 2**16)

    try:
        status, shown = answer(b"\n")
        assert (status, b"Close it anyway?" in shown, deployment.overview.sealed) == (1, True, 0)
        assert (answer(b"y\n")[0], deployment.overview.sealed) == (0, CALENDAR.period_holding(today))
    finally:
        os.close(terminal)
        os.close(device)


def test_close_only_warns_a_script_that_closes_the_current_week(deployment):
    today = dt.datetime.now(dt.UTC).date()
    deployment.start_worker()
    deployment.produce([report(1, today)])
    assert "has not passed" in deployment.command("close", "--through", today).stderr
    assert deployment.overview.sealed == CALENDAR.period_holding(today)


def test_stray_reports_dated_today_do_not_close_the_rest_of_a_replay(deployment):
    today, worker = dt.datetime.now(dt.UTC).date(), deployment.start_worker()

    def replay(weeks):
        for partition in range(4):
            deployment.produce([each for week in weeks for each in two_in(week, f"{partition}:")], partition)

    replay(range(5))
    wait_until_closed(deployment, 3)
    for partition in range(3):
        deployment.produce([report(f"stray-{partition}-{number}", today) for number in range(3)], partition)
    stays_at(deployment, 3)
    assert "held back from a jump from 2020-W06" in deployment.command("status", "--check", status=1).stdout
    assert worker.log.count("held back from a jump") == 1

    replay(range(5, 10))
    wait_until_closed(deployment, 8)
    stays_at(deployment, 8)
    assert deployment.overview.totals["late"] == 0
    assert "advice     the watermark is held back" in deployment.command("status").stdout

    deployment.produce([report(f"live-{number}", today) for number in range(100)], key=bytes)
    wait_for(lambda: deployment.overview.sealed >= CALENDAR.period_holding(today) - 2, "a real jump to be followed")


def test_a_sparse_live_feed_closes_on_time_across_its_long_gaps(deployment):
    today = dt.datetime.now(dt.UTC).date()
    deployment.start_worker()
    deployment.produce([report(ago, today - dt.timedelta(ago)) for ago in (700, 610, 480, 400, 250, 170, 20, 3)], 0)
    due = CALENDAR.first_open(today.toordinal()) - 1
    wait_for(lambda: deployment.overview.sealed >= due, "the last week that is due to close")
