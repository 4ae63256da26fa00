"""Build the monitor behind `tests/data/episodes-format-*.jsonl.gz`.

Run `python -m tests.admin.stored_episodes` to add the file of a new format. Never replace an existing file.
"""

import datetime as dt

import msgspec

from stream_detect.admin.archive import export_state
from stream_detect.model.episode import Action, EpisodeEvent, Mute
from stream_detect.notify.state import Delivery
from stream_detect.store.database import FORMAT
from stream_detect.store.deliveries import Lease
from stream_detect.store.episodes import record_action, record_mute
from stream_detect.worker.embedded import embedded_server
from tests.notify.scenarios import RestartingRouter
from tests.support.deployment import report
from tests.support.series import DATA, MONDAY
from tests.support.stepwise_worker import with_stepwise_worker

SETTINGS = {
    "calendar": {"count_on": "report_date"},
    "detector": [{"method": "multiscale"}, {"method": "farrington", "years": 1}],
}
NOW = dt.datetime(2011, 7, 21, 8, tzinfo=dt.UTC)
VERDICT = Action("outbreak", "on-call", NOW, "a wedding in Köln")
MUTE = Mute("measles", "b", {}, dt.date(2012, 1, 1), "on-call", NOW, "a screening programme")
OPEN = "2011-07-18"


def restarting_router():
    found = RestartingRouter({"name": "on-call", "channel": "webhook"})
    found.now = NOW
    return found


def events_of(stepwise):
    return msgspec.convert(stepwise.published["episodes"], list[EpisodeEvent])


async def _store(stepwise):
    """Store a past episode with a verdict, a mute, an early alarm that has paged, and a page that is undelivered."""
    for week in range(81):
        day = MONDAY + dt.timedelta(weeks=week, days=3)
        fields = {"report_date": day, "region": "a", "count": 5 + 20 * (week in (70, 80))}
        await stepwise.count(
            [report(week, day, **fields), report(f"b{week}", day, report_date=day, region="b", count=5)]
        )
        await stepwise.count([report(f"slow{week}", day - dt.timedelta(7), report_date=day, region="b")])
    await stepwise.close("2011-07-11")
    await record_action(stepwise.database, events_of(stepwise)[0].episode.id, VERDICT, stepwise.settings.calendar)
    await record_mute(stepwise.database, MUTE)
    await stepwise.close("2011-07-11")
    await stepwise.check_early_alarms()
    assert await stepwise.change_sharding(6, measles=5)
    (forwarder := restarting_router()).handle_events(events_of(stepwise))
    waiting = Delivery("on-call", 1, forwarder.messages[-1], NOW, attempts=2, failing_since=NOW)
    await (lease := Lease(stepwise.database, 5)).take()
    await lease.write(forwarder.stored | {f"delivery:{waiting.message.id}": msgspec.json.encode(waiting)})
    path = DATA / f"episodes-format-{FORMAT}.jsonl.gz"
    assert not path.exists()
    await export_state(stepwise.database, path)


if __name__ == "__main__":
    with embedded_server() as url:
        with_stepwise_worker(url, _store, SETTINGS)
