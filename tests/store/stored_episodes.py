"""The monitor behind `tests/data/episodes-format-*.jsonl.gz`. To add a new format's file, and never to replace one:

python -m tests.store.stored_episodes
"""

import datetime as dt

import msgspec

from stream_detect.model.episode import Action, EpisodeEvent, Mute
from stream_detect.notify.memory import Delivery
from stream_detect.store.archive import export_state
from stream_detect.store.database import FORMAT
from stream_detect.store.deliveries import Lease
from stream_detect.store.episodes import record_action, record_mute
from stream_detect.stream.embedded import embedded_server
from tests.notify.story import Office
from tests.series import DATA, MONDAY
from tests.site import report
from tests.store.ledgers import on_bench

SETTINGS = {
    "calendar": {"count_on": "report_date"},
    "detector": [{"method": "multiscale"}, {"method": "farrington", "years": 1}],
}
NOW = dt.datetime(2011, 7, 21, 8, tzinfo=dt.UTC)
VERDICT = Action("outbreak", "on-call", NOW, "a wedding in Köln")
MUTE = Mute("measles", "b", {}, dt.date(2012, 1, 1), "on-call", NOW, "a screening programme")
OPEN = "2011-07-18"


def office():
    found = Office({"name": "on-call", "channel": "webhook"})
    found.now = NOW
    return found


def events_of(bench):
    return msgspec.convert(bench.published["episodes"], list[EpisodeEvent])


async def _store(bench):
    """A past episode with a verdict, a mute, an early alarm that has paged, and a page that waits for its channel."""
    for week in range(81):
        day = MONDAY + dt.timedelta(weeks=week, days=3)
        fields = {"report_date": day, "region": "a", "count": 5 + 20 * (week in (70, 80))}
        await bench.count([report(week, day, **fields), report(f"b{week}", day, report_date=day, region="b", count=5)])
        await bench.count([report(f"slow{week}", day - dt.timedelta(7), report_date=day, region="b")])
    await bench.close("2011-07-11")
    await record_action(bench.database, events_of(bench)[0].episode.id, VERDICT, bench.setup.calendar)
    await record_mute(bench.database, MUTE)
    await bench.close("2011-07-11")
    await bench.glance()
    (desk := office()).take(events_of(bench))
    waiting = Delivery("on-call", 1, desk.messages[-1], NOW, attempts=2, failing_since=NOW)
    await (lease := Lease(bench.database, 5)).take()
    await lease.write(desk.stored | {f"delivery:{waiting.message.id}": msgspec.json.encode(waiting)})
    path = DATA / f"episodes-format-{FORMAT}.jsonl.gz"
    assert not path.exists()
    await export_state(bench.database, path)


if __name__ == "__main__":
    with embedded_server() as url:
        on_bench(url, _store, SETTINGS)
