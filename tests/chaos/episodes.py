"""Check what must hold of episodes and early alarms, whenever the faults and the early alarm checks came."""

import datetime as dt
from collections import Counter

from stream_detect.model.calendar import Calendar
from stream_detect.model.topic_names import EARLY_ALARMS, EPISODES
from stream_detect.store.episodes import read_episode_records


def check_episodes(deployment):
    events, alarms = {}, deployment.alarms()
    for event in deployment.records(EPISODES):
        assert events.setdefault(event["id"], event) == event
    ids = sorted({event["episode"]["id"] for event in events.values()})
    records = deployment.with_database(lambda database: read_episode_records(database, ids))
    assert events.keys() == {f"{each.id}-{revision + 1}" for each in records for revision in range(each.revision)}
    pages = Counter(event["episode"]["id"] for event in events.values() if event["page"])
    assert pages == {each.id: 1 for each in records if each.paged}

    gathered = Counter(
        (each.condition, member.region, Calendar().first_date(period))
        for each in records
        if each.confirmed and not each.merged_into
        for member in each.confirmed.members
        for period in member.periods
    )
    raised = {(alarm["condition"], alarm["region"], dt.date.fromisoformat(alarm["date"])) for alarm in alarms.values()}
    assert gathered.keys() <= raised
    assert set(gathered.values()) == {1}
    # A total that two episodes raise belongs to neither.
    for condition, region, date in raised - gathered.keys():
        assert region == "*"
        assert any((condition, date) == (other, day) for other, _, day in gathered)

    early = {(alarm["id"], alarm["status"]) for alarm in deployment.records(EARLY_ALARMS)}
    provisional = {id for id, status in early if status == "provisional"}
    settled = {(id, "confirmed" if id in alarms else "withdrawn") for id in provisional}
    assert early == {(id, "provisional") for id in provisional} | settled
