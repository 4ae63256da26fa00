"""What the operator of a feed is told about its sources."""

import datetime as dt
from typing import Annotated, Literal

from msgspec import Meta, Struct


class FeedEvent(Struct, frozen=True):
    """A source's volume has dropped, or has come back. It is no outbreak alarm."""

    id: Annotated[str, Meta(description="The same for every delivery of one source, period and change.")]
    change: Annotated[
        Literal["dropped", "recovered", "settled"],
        Meta(description="`settled`: it has stayed low for so long that this is taken as its new level."),
    ]
    source: Annotated[str, Meta(description="`unknown` stands for the reports that name no source.")]
    period: Annotated[str, Meta(description="`2011-W45`, or the day.")]
    date: Annotated[dt.date, Meta(description="The period's first day.")]
    count: Annotated[int, Meta(description="The cases, of all conditions, that came from the source in the period.")]
    expected: Annotated[float, Meta(description="Its usual number.")]
    since: Annotated[str, Meta(description="The first period of the drop.")]
