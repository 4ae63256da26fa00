"""Build the monitor behind `tests/data/state-format-*.jsonl.gz`.

Run `python -m tests.admin.stored_state` to add the file of a new format. Never replace an existing file.
"""

import datetime as dt

from stream_detect.admin.archive import export_state
from stream_detect.store.database import FORMAT
from stream_detect.store.shards import read_sharding
from stream_detect.worker.embedded import embedded_server
from tests.support.deployment import report
from tests.support.series import DATA
from tests.support.stepwise_worker import with_stepwise_worker

SETTINGS = {"detector": [{"method": "farrington", "years": 2}, {"method": "cusum", "train_periods": 104}]}
PUBLISHED, OPEN, LATER, LAST = "2012-06-11", "2012-06-18", "2012-07-16", "2012-09-24"


def _weeks(weeks):
    return [
        report(f"{region}-{week}", dt.date(2010, 1, 4) + dt.timedelta(weeks=week), region=region, count=count)
        for week in weeks
        for region, step in (("01001", 3), ("Köln", 4))
        for count in [None if week == 60 else 5 + week * step % 7 + {128: 25, 131: 6, 132: 7, 133: 8}.get(week, 0)]
    ]


def earlier_reports():
    return _weeks(range(133))


def later_reports():
    correction = report("Köln-100", "2011-12-05", report_date="2012-07-25", region="01001", count=2, revision=1)
    return [correction, *_weeks(range(133, 143))]


async def _store(stepwise):
    """Store compressed, raw and open buckets, six shards, rising CUSUMs, and alarms that wait in the outbox."""
    await stepwise.count(earlier_reports())
    await stepwise.close(PUBLISHED)
    assert await stepwise.change_sharding(6, measles=5)
    await stepwise.seal("2012-07-09")
    for shard in (await read_sharding(stepwise.database)).shards:
        await stepwise.assess_agent._close_and_commit(shard, await stepwise.database.claim(shard), one_period=False)
    path = DATA / f"state-format-{FORMAT}.jsonl.gz"
    assert not path.exists()
    await export_state(stepwise.database, path)


if __name__ == "__main__":
    with embedded_server() as url:
        with_stepwise_worker(url, _store, SETTINGS)
