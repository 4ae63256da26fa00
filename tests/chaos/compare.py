"""Plan the faults, and compare the run that has them with an undisturbed one."""

import random
import time
from collections import Counter

from deploy.local_kafka import LocalKafkaCluster
from stream_detect.model.calendar import Calendar
from tests.chaos.feed import WEEKS_OF_HISTORY, untidy_feed
from tests.chaos.run import FAULTS, Run
from tests.support.replicas import ReplicatedRedis

_WEEKS_A_FAULT, _SPARE_WEEKS = 2.5, 30


def plan_faults(number, chance):
    """Return one fault of each kind, and then faults that are drawn by their weights."""
    plan = chance.sample(list(FAULTS), len(FAULTS))[:number]
    plan += chance.choices(list(FAULTS), list(FAULTS.values()), k=number - len(plan))
    return chance.sample(plan, number)


def compare_runs(folder, faults, seed):
    """Raise AssertionError unless the faults change nothing, and return lines that say what was done."""
    chance = random.Random(seed)
    plan, feed = (
        plan_faults(faults, chance),
        untidy_feed(seed, WEEKS_OF_HISTORY + _SPARE_WEEKS + int(_WEEKS_A_FAULT * faults)),
    )
    kafka, began = LocalKafkaCluster(folder / "kafka"), time.monotonic()
    try:
        kafka.start()
        with ReplicatedRedis(folder) as redis:
            undisturbed = Run(folder / "undisturbed", kafka, redis, feed, chance).stream([])
            prepared = time.monotonic() - began
            disturbed = (run := Run(folder / "disturbed", kafka, redis, feed, chance)).stream(plan)
    finally:
        kafka.stop()

    _check_against_feed(undisturbed, feed)
    assert disturbed.ledger == undisturbed.ledger
    assert disturbed.assessments == undisturbed.assessments
    assert disturbed.alarms == undisturbed.alarms
    assert disturbed.clusters == undisturbed.clusters
    assert disturbed.in_episodes == undisturbed.in_episodes
    assert disturbed.totals == undisturbed.totals
    assert disturbed.rejected.keys() == undisturbed.rejected.keys()
    assert disturbed.rejected >= undisturbed.rejected
    messages = sum(len(week.messages) for week in feed.weeks)
    return [
        *(f"{n:4} {fault}, {run.seconds[fault] / n:.1f} s each" for fault, n in sorted(Counter(plan).items())),
        f"{len(plan)} faults, seed {seed}: {len(feed.weeks)} weeks, {messages:,} messages, "
        + f"{len(undisturbed.alarms):,} alarms, {len(undisturbed.clusters):,} clusters; "
        + ", ".join(f"{undisturbed.totals[name]:,} {name}" for name in ("counted", "late"))
        + f", {feed.invalid:,} rejected; {len(run.person.confirmed)} confirmed actions. "
        + f"The start and the undisturbed run took {prepared:.0f} s, the faults {run.seconds.total():.0f} s.",
        "The ledger, the assessments, the alarms and the clusters equal those of the undisturbed run.",
    ]


def _check_against_feed(result, feed):
    final = Counter()
    for (_, series_source, period), (count, _) in result.ledger.items():
        final[series_source.series.condition, series_source.series.region, Calendar().first_date(period)] += count
    assert {key: count for key, count in final.items() if count} == feed.truth
    assert (result.totals["counted"], result.rejected.total()) == (feed.new_reports, feed.invalid)
    assert result.totals["late"] > 0
    assert result.clusters
    assert "farrington" in (methods := {alarm["method"] for alarm in result.alarms.values()})
    assert methods - {"farrington", "scan"}, "no default detector raised an alarm"
