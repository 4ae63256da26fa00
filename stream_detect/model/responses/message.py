"""The message that the forwarder sends to a route.

It is the body of a webhook, and it is stored in Redis, so its fields must keep their names.
"""

import datetime as dt
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import Change, Episode, Severity
from stream_detect.model.findings.feed_event import FeedEvent

Kind = Literal["page", "update", "digest", "summary", "data_quality", "test"]


class Message(Struct, frozen=True, kw_only=True):
    """One message to one route."""

    id: Annotated[str, Meta(description="The id is the same for every attempt to deliver the message.")]
    kind: Kind
    thread: Annotated[str, Meta(description="A page and its updates share one thread, even after a merge.")]
    ends: Annotated[bool, Meta(description="This is true when the matter of the thread is over.")] = False
    severity: Annotated[Severity | None, Meta(description="This was the severity when the thread paged.")] = None
    time: Annotated[dt.datetime, Meta(description="The thread began at this time.")]
    title: Annotated[str, Meta(description="The title is one line of plain text.")]
    text: Annotated[str, Meta(description="The text is plain, and each link in it has a line to itself.")]
    link: str
    episodes: Annotated[list[Episode], Meta(description="The text names these episodes. Notes are left out.")] = []
    feed_event: FeedEvent | None = None
    change: Annotated[Change | None, Meta(description="In an update, this is what has happened to the episode.")] = None
    resumed: Annotated[
        bool, Meta(description="A verdict had ended the thread, and has since been taken back or changed.")
    ] = False
