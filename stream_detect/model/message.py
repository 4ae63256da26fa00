"""What a route is sent. It is the body of a webhook, and part of the stored format."""

import datetime as dt
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import Episode, Severity
from stream_detect.model.feed_event import FeedEvent

Kind = Literal["page", "update", "digest", "summary", "data_quality", "test"]


class Message(Struct, frozen=True, kw_only=True):
    """One message to one route."""

    id: Annotated[str, Meta(description="The same for every attempt to deliver it.")]
    kind: Kind
    thread: Annotated[str, Meta(description="Shared by a page and its updates, through a merge too.")]
    ends: Annotated[bool, Meta(description="What the thread began is over.")] = False
    severity: Annotated[Severity | None, Meta(description="At the time of the thread's page.")] = None
    time: Annotated[dt.datetime, Meta(description="When the thread began.")]
    title: Annotated[str, Meta(description="One line of plain text.")]
    text: Annotated[str, Meta(description="Plain text. Each link has a line to itself.")]
    link: str
    episodes: Annotated[list[Episode], Meta(description="Those that the text names, without people's notes.")] = []
    feed_event: FeedEvent | None = None
