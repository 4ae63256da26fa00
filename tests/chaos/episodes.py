"""Check what must hold of episodes and early alarms, whenever the faults and the early alarm checks came."""

import datetime as dt
from collections import Counter

from stream_detect.model.calendar import Calendar
from stream_detect.model.topic_names import EARLY_ALARMS, EPISODES
from stream_detect.store.episodes import read_episode_records

_LATEST_WEEKS = 18  # The feed holds a report back for no longer than this.


def check_episodes(deployment):
    """Raise AssertionError unless the published events agree with each other and with the stored episodes.

    Return the condition, region and period of each alarm that an episode holds. Totals are left out, because a total
    that two episodes raise belongs to neither.
    """
    events, alarms = {}, deployment.alarms()
    for event in deployment.records(EPISODES):
        assert events.setdefault(event["id"], event) == event, f"the id {event['id']} was used for two events"
    ids = sorted({event["episode"]["id"] for event in events.values()})
    records = deployment.with_database(lambda database: read_episode_records(database, ids))
    assert events.keys() == {f"{each.id}-{revision + 1}" for each in records for revision in range(each.revision)}
    pages = Counter(event["episode"]["id"] for event in events.values() if event["page"])
    assert pages.keys() == {each.id for each in records if each.paged}
    for each in records:  # A false alarm that grows pages again.
        assert pages[each.id] <= 1 + sum(action.kind == "false_alarm" for action in each.actions)
    paged_for = {}
    for episode in (event["episode"] for event in events.values() if event["page"]):
        outbreak = episode["condition"], episode["latest"]["region"], episode["latest"]["period"], episode["kind"]
        assert paged_for.setdefault(outbreak, episode["id"]) == episode["id"], f"{outbreak} paged under two ids"

    gathered = Counter(
        (each.condition, member.region, period)
        for each in records
        if each.confirmed and not each.merged_into and each.kind != "new_level"
        for member in each.confirmed.members
        for period in member.periods
        if member.region != "*"
    )
    assert set(gathered.values()) == {1}
    for alarm in alarms.values():
        # An alarm that late reports raise for an earlier period joins its episode at a later close.
        period = Calendar().period_holding(dt.date.fromisoformat(alarm["date"]))
        places = ((alarm["condition"], alarm["region"], period + later) for later in range(_LATEST_WEEKS + 1))
        assert alarm["region"] == "*" or any(place in gathered for place in places), f"no episode holds {alarm}"

    early = {(alarm["id"], alarm["status"]) for alarm in deployment.records(EARLY_ALARMS)}
    provisional = {id for id, status in early if status == "provisional"}
    settled = {(id, "confirmed" if id in alarms else "withdrawn") for id in provisional}
    assert early == {(id, "provisional") for id in provisional} | settled
    return set(gathered)
