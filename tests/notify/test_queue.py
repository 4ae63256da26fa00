"""The order and the timing of the attempts to deliver a route's messages."""

import datetime as dt

import pytest

from stream_detect.model.responses.message import Message
from stream_detect.notify import queue
from stream_detect.notify.channels.base import http_error
from stream_detect.notify.queue import DeliveryQueue
from stream_detect.notify.state import ForwarderState
from tests.notify.scenarios import NOW


def at(seconds):
    return NOW + dt.timedelta(seconds=seconds)


def queue_of(*names, state=None):
    """Return a queue of messages with these ids. The first letter of an id is the message's thread."""
    waiting = DeliveryQueue("route", (state or ForwarderState({})).deliveries, give_up_after=dt.timedelta(minutes=10))
    for name in names:
        waiting.add(Message(id=name, kind="page", thread=name[0], time=NOW, title="", text="", link=""), NOW)
    return waiting


def attempts(waiting, accepts, seconds):
    """Run the queue for so many seconds, and return the second, the message's id and the outcome of each attempt."""
    made = []
    for second in range(seconds):
        while delivery := waiting.next_due(at(second)):
            name = delivery.message.id
            outcome = (
                waiting.record_success(delivery)
                if accepts(name, second)
                else waiting.record_failure(delivery, None, at(second))
            )
            made.append((second, name, outcome))
    return made


def test_a_message_is_tried_at_doubling_intervals_and_at_last_given_up():
    made = attempts(waiting := queue_of("a1"), lambda *_: False, 1000)
    assert [second for second, *_ in made] == [0, 1, 3, 7, 15, 31, 63, 127, 247, 367, 487, 607]
    assert [outcome for *_, outcome in made] == ["retried"] * 11 + ["failed"]
    assert (len(waiting), waiting.oldest_age(at(1000))) == (0, 0)


def test_a_refused_message_holds_up_its_own_thread_and_no_other():
    made = attempts(queue_of("a1", "a2", "b1", "b2"), lambda name, second: name != "a1" or second > 5, 10)
    assert [(second, name) for second, name, outcome in made if outcome == "sent"] == [
        (1, "b1"),
        (1, "b2"),
        (7, "a1"),
        (7, "a2"),
    ]


def test_a_dead_receiver_is_tried_seldom_however_long_the_queue():
    assert len(attempts(queue_of(*map(chr, range(1000, 1500))), lambda *_: False, 120)) == 15


def test_retry_after_holds_the_whole_route_through_a_restart():
    waiting = queue_of("b1", "a1", state=(state := ForwarderState({})))
    waiting.record_failure(waiting.next_due(NOW), 500, NOW)
    for each in (waiting, queue_of(state=ForwarderState(state.take_changes()))):
        assert each.oldest_age(at(30)) == 30
        assert attempts(each, lambda *_: True, 600) == [(500, "a1", "sent"), (500, "b1", "sent")]


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("120", 120), ("Tue, 12 Mar 2024 08:01:30 GMT", 90), ("Tue Mar 12 08:00:05 2024", 5)]
    + [(odd, None) for odd in (None, "", "soon", "-5", "nan", "Tue, 12 Mar 2024 07:00:00 GMT")],
)
def test_retry_after_is_seconds_or_a_date(header, seconds):
    assert http_error(429, header, NOW).retry_after == seconds


def test_a_full_queue_drops_its_oldest_message(monkeypatch):
    monkeypatch.setattr(queue, "MAX_WAITING", 2)
    waiting = queue_of("a", "b", "c", "c", state=(state := ForwarderState({})))
    assert (len(waiting), list(state.deliveries)) == (2, ["b", "c"])
