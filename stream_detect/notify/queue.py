"""One route's messages, and when each is tried. No I/O."""

import datetime as dt
from collections.abc import Iterator
from typing import Literal

from stream_detect.model.message import Message
from stream_detect.notify.state import Delivery, Shelf

Outcome = Literal["sent", "retried", "failed"]

MAX_WAITING = 10_000
_LONGEST_BACKOFF, _LONGEST_PAUSE = 120, 10  # seconds, of one message and of the whole route
_LONGEST_RETRY_AFTER = 24 * 3600


class Queue:
    """A thread's messages go in order. One that the receiver refuses holds up no other thread."""

    def __init__(self, route: str, shelf: Shelf[Delivery], give_up: dt.timedelta) -> None:
        self._route = route
        self._shelf = shelf
        self._give_up = give_up
        ours = sorted((each for each in shelf.values() if each.route == route), key=lambda each: each.number)
        self._waiting = {delivery.message.id: delivery for delivery in ours}
        self._number = ours[-1].number if ours else 0
        self._failures = 0  # in a row
        self._due: dict[str, dt.datetime] = {}  # not stored: a restart may come with the cure
        self._paused_until = max((each.retry_after for each in ours if each.retry_after), default=None)

    def __len__(self) -> int:
        return len(self._waiting)

    def oldest_age(self, now: dt.datetime) -> float:
        oldest = next(iter(self._waiting.values()), None)
        return (now - oldest.queued).total_seconds() if oldest else 0.0

    def add(self, message: Message, now: dt.datetime) -> Delivery | None:
        """Returns the oldest message, if that had to make room."""
        if message.id in self._waiting:
            return None
        self._number += 1
        self._waiting[message.id] = delivery = Delivery(self._route, self._number, message, now)
        self._shelf.put(message.id, delivery)
        if len(self._waiting) <= MAX_WAITING:
            return None
        self._remove(oldest := next(iter(self._waiting.values())))
        return oldest

    def next(self, now: dt.datetime) -> Delivery | None:
        if self._paused_until and now < self._paused_until:
            return None
        retries = []
        for delivery in self._first_of_each_thread():
            if not delivery.attempts:
                return delivery
            if self._due.get(delivery.message.id, now) <= now:
                retries.append(delivery)
        return min(retries, key=lambda delivery: delivery.attempts, default=None)

    def succeed(self, delivery: Delivery) -> Outcome:
        self._failures = 0
        self._remove(delivery)
        return "sent"

    def fail(self, delivery: Delivery, retry_after: float | None, now: dt.datetime) -> Outcome:
        """`retry_after` is the seconds that the receiver asked for, which hold for all of the route's messages."""
        self._failures += 1
        delivery.attempts += 1
        delivery.failing_since = delivery.failing_since or now
        self._paused_until = now + _backoff(self._failures, _LONGEST_PAUSE)
        if retry_after:
            delivery.retry_after = now + dt.timedelta(seconds=min(retry_after, _LONGEST_RETRY_AFTER))
            self._paused_until = max(self._paused_until, delivery.retry_after)
        if now - delivery.failing_since >= self._give_up or delivery.message.id not in self._waiting:
            self._remove(delivery)
            return "failed"
        self._due[delivery.message.id] = now + _backoff(delivery.attempts, _LONGEST_BACKOFF)
        self._shelf.put(delivery.message.id, delivery)
        return "retried"

    def _first_of_each_thread(self) -> Iterator[Delivery]:
        seen = set()
        for delivery in self._waiting.values():
            if delivery.message.thread not in seen:
                seen.add(delivery.message.thread)
                yield delivery

    def _remove(self, delivery: Delivery) -> None:
        self._due.pop(name := delivery.message.id, None)
        if self._waiting.pop(name, None):
            self._shelf.remove(name)


def _backoff(failures: int, longest: int) -> dt.timedelta:
    return dt.timedelta(seconds=min(2 ** min(failures - 1, 20), longest))
