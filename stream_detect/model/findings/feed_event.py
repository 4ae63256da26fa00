"""The event that tells the operator of a feed that a source has gone quiet, or has come back."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.calendar import FirstDay, PeriodLabel

FeedChange = Literal["dropped", "recovered", "settled"]


class FeedEvent(Struct, frozen=True):
    """A source's volume has dropped, or has come back. This is about data quality, and is not an outbreak alarm."""

    id: Annotated[str, Meta(description="The id is the same for every delivery of one source, period and change.")]
    change: Annotated[FeedChange, Meta(description="A source has `settled` when its low volume has become its level.")]
    source: Annotated[str, Meta(description="The source `unknown` stands for the reports that name no source.")]
    period: PeriodLabel
    date: FirstDay
    count: Annotated[int, Meta(description="The source sent this many cases, of all conditions, in the period.")]
    expected: Annotated[float, Meta(description="The source usually sends this many cases in a period.")]
    since: Annotated[str, Meta(description="The drop began in this period.")]
