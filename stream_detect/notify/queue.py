"""The messages that wait for one route, and when each of them is to be tried. This module does no I/O."""

import datetime as dt
from typing import Literal

from stream_detect.model.responses.message import Message
from stream_detect.notify.state import Delivery, StoredRecords

DeliveryOutcome = Literal["sent", "retried", "failed", "skipped"]

MAX_WAITING = 10_000
_MAX_MESSAGE_BACKOFF_SECONDS = 120
_MAX_ROUTE_BACKOFF_SECONDS = 10
_MAX_RETRY_AFTER_SECONDS = 24 * 3600


class DeliveryQueue:
    """The queue of one route.

    The messages of one thread are sent in order. After a failure, the message waits for a time that doubles with each
    attempt. The whole route waits only briefly, so a message that the receiver refuses does not block other threads.

    Args:
        stored: The waiting messages of all routes. The queue starts with those of its route, and keeps them up to date.
        give_up_after: How long a message is tried again, from its first failure.
    """

    def __init__(self, route: str, stored: StoredRecords[Delivery], give_up_after: dt.timedelta) -> None:
        self._route = route
        self._stored = stored
        self._give_up_after = give_up_after
        deliveries = sorted((each for each in stored.values() if each.route == route), key=lambda each: each.number)
        self._waiting = {delivery.message.id: delivery for delivery in deliveries}
        self._last_number = deliveries[-1].number if deliveries else 0
        self._failures_in_a_row = 0
        # These times are not stored. A restart often brings a corrected address, which should be tried at once.
        self._next_attempts: dict[str, dt.datetime] = {}
        self._paused_until = max((each.retry_after for each in deliveries if each.retry_after), default=None)

    def __len__(self) -> int:
        return len(self._waiting)

    def oldest_age(self, now: dt.datetime) -> float:
        """Return for how many seconds the oldest message has waited, or 0 if the queue is empty."""
        oldest = next(iter(self._waiting.values()), None)
        return (now - oldest.queued).total_seconds() if oldest else 0.0

    def add(self, message: Message, now: dt.datetime) -> Delivery | None:
        """Add the message, unless it is waiting already. If the queue overflows, drop the oldest one and return it."""
        if message.id in self._waiting:
            return None
        self._last_number += 1
        self._waiting[message.id] = delivery = Delivery(self._route, self._last_number, message, now)
        self._stored.put(message.id, delivery)
        if len(self._waiting) <= MAX_WAITING:
            return None
        self._remove(oldest := next(iter(self._waiting.values())))
        return oldest

    def next_due(self, now: dt.datetime) -> Delivery | None:
        """Return the message to try now, if there is one. Of those that are due, it has had the fewest attempts."""
        if self._paused_until and now < self._paused_until:
            return None
        seen_threads, retries = set(), []
        for delivery in self._waiting.values():
            if delivery.message.thread in seen_threads:
                continue
            seen_threads.add(delivery.message.thread)
            if not delivery.attempts:
                return delivery
            if self._next_attempts.get(delivery.message.id, now) <= now:
                retries.append(delivery)
        return min(retries, key=lambda delivery: delivery.attempts, default=None)

    def record_success(self, delivery: Delivery) -> DeliveryOutcome:
        """Remove a message that its receiver has accepted."""
        self._failures_in_a_row = 0
        self._remove(delivery)
        return "sent"

    def record_skip(self, delivery: Delivery) -> DeliveryOutcome:
        """Remove a message that its receiver cannot take."""
        self._remove(delivery)
        return "skipped"

    def record_failure(self, delivery: Delivery, retry_after: float | None, now: dt.datetime) -> DeliveryOutcome:
        """Plan the next attempt and return "retried", or give the message up and return "failed".

        Args:
            retry_after: The seconds for which the receiver asked to be left alone. The whole route waits that long.
        """
        message_id = delivery.message.id
        self._failures_in_a_row += 1
        delivery.attempts += 1
        delivery.failing_since = delivery.failing_since or now
        self._paused_until = now + _backoff(self._failures_in_a_row, _MAX_ROUTE_BACKOFF_SECONDS)
        if retry_after:
            delivery.retry_after = now + dt.timedelta(seconds=min(retry_after, _MAX_RETRY_AFTER_SECONDS))
            self._paused_until = max(self._paused_until, delivery.retry_after)
        # The message is no longer waiting if the queue overflowed during the attempt.
        if now - delivery.failing_since >= self._give_up_after or message_id not in self._waiting:
            self._remove(delivery)
            return "failed"
        self._next_attempts[message_id] = now + _backoff(delivery.attempts, _MAX_MESSAGE_BACKOFF_SECONDS)
        self._stored.put(message_id, delivery)
        return "retried"

    def _remove(self, delivery: Delivery) -> None:
        self._next_attempts.pop(message_id := delivery.message.id, None)
        if self._waiting.pop(message_id, None):
            self._stored.remove(message_id)


def _backoff(failures: int, max_seconds: int) -> dt.timedelta:
    return dt.timedelta(seconds=min(2 ** min(failures - 1, 20), max_seconds))
