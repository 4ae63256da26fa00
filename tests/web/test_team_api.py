"""Test notes, and the check for a colleague's change, through the API."""

from concurrent.futures import ThreadPoolExecutor

from stream_detect.model.episode import MAX_ACTIONS, RESERVED_ACTIONS
from stream_detect.store.database import FORMAT


def test_an_action_on_an_outdated_revision_is_refused_and_one_with_no_revision_is_not(own_monitor):
    seen = own_monitor.episode()
    path = f"episodes/{seen['id']}/actions"
    assert own_monitor.post(path, kind="acknowledged", by="Ana", revision=seen["revision"]).status_code == 200
    assert own_monitor.post(path, kind="false_alarm", by="Bo", revision=seen["revision"]).status_code == 409
    assert own_monitor.episode()["status"] == "acknowledged"
    assert own_monitor.post(path, kind="false_alarm", by="Bo").json()["status"] == "closed"


def test_of_several_people_who_act_on_the_same_revision_at_once_only_one_succeeds(own_monitor):
    seen = own_monitor.episode()

    def act(name):
        return own_monitor.post(f"episodes/{seen['id']}/actions", kind="outbreak", by=name, revision=seen["revision"])

    with ThreadPoolExecutor(6) as pool:
        assert sorted(answer.status_code for answer in pool.map(act, "abcdef")) == [200] + [409] * 5
    assert len(own_monitor.episode()["actions"]) == 1


def test_notes_leave_the_episode_as_it_is_and_leave_room_for_a_verdict(own_monitor):
    path = f"episodes/{own_monitor.episode()['id']}/actions"
    assert own_monitor.post(path, kind="note", by="Ana", note=" ").json() == {"error": "the note is empty"}
    for number in range(MAX_ACTIONS - RESERVED_ACTIONS):
        assert own_monitor.post(path, kind="note", by="Ana", note=f"call {number}").json()["status"] == "open"
    assert "kept for verdicts" in own_monitor.post(path, kind="note", by="Ana", note="one more").json()["error"]
    assert own_monitor.post(path, kind="outbreak", by="Ana").json()["status"] == "closed"


def test_a_note_keeps_older_releases_away_because_they_cannot_read_it(own_monitor):
    client, meta = own_monitor.valkey.client, f"{own_monitor.prefix}stream-detect:meta"
    client.hset(meta, "format", 1)
    own_monitor.post(f"episodes/{own_monitor.episode()['id']}/actions", kind="note", by="Ana", note="a school")
    assert int(client.hget(meta, "format")) == FORMAT
