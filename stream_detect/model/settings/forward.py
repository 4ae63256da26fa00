"""The `[forward]` table of the settings, which says who hears of what.

Addresses and secrets are not settings. They come from environment variables.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import Change, Severity
from stream_detect.model.errors import quote

Codes = Annotated[tuple[str, ...], Meta(min_length=1)]
# These are the changes that can follow a page.
UpdateChange = Literal[
    "escalated", "confirmed", "withdrawn", "acknowledged", "closed", "reopened", "merged", "resolved"
]

# These keys have no meaning for a route with the given value of `send`, so they are refused there.
_UNUSED = {
    "pages": (),
    "digest": ("after_minutes", "updates"),
    "data_quality": ("conditions", "regions", "severity", "after_minutes", "updates"),
}


class Route(Struct, frozen=True, forbid_unknown_fields=True):
    """Each route is a rule that says who is told, and about what."""

    name: Annotated[
        str,
        Meta(
            pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$",
            description="The name is made of letters, digits, `-` and `_`. It also names the variable that holds the "
            "address: for the route `on-call`, that is `STREAM_DETECT_URL_ON_CALL`.",
        ),
    ]
    channel: Annotated[
        Literal["apprise", "webhook", "alertmanager"],
        Meta(
            description="This is how messages are delivered. Apprise reaches email, Slack, Teams, PagerDuty and many "
            "other services."
        ),
    ] = "apprise"
    send: Annotated[
        Literal["pages", "digest", "data_quality"],
        Meta(
            description="With `pages`, the route gets one message for each episode that pages. With `digest`, it gets "
            "one message a period about the lesser episodes. With `data_quality`, it hears when a source "
            "has dropped, recovered or settled at a new level; no other route hears of that."
        ),
    ] = "pages"
    conditions: Annotated[
        Codes | None, Meta(description="The route hears only of these conditions. By default it hears of all.")
    ] = None
    regions: Annotated[
        Codes | None,
        Meta(
            description="The route hears only of the regions with these codes, and of their parts. An alarm on a "
            "total alone lies in none of its parts, so keep one route without `regions`."
        ),
    ] = None
    severity: Annotated[
        Severity | None,
        Meta(
            description="The route hears only of episodes that have reached this severity, which may be below "
            "`episodes.page_at`. By default, a page is sent when the episode pages, and a digest lists "
            "every severity."
        ),
    ] = None
    after_minutes: Annotated[
        Annotated[float, Meta(gt=0, le=20_160)] | None,
        Meta(
            description="This makes the route a second contact. It is paged only if nobody has acknowledged the "
            "episode after this many minutes."
        ),
    ] = None
    updates: Annotated[
        bool | Annotated[tuple[UpdateChange, ...], Meta(min_length=1)] | None,
        Meta(
            description="This applies only to a route that gets pages. "
            "If it is true, the route also hears what follows the page: that the episode has grown, or "
            "was confirmed, withdrawn, acknowledged, merged, given a verdict, reopened or resolved. "
            'A list, such as `["acknowledged", "closed"]`, asks for those changes only. '
            "Alertmanager always gets every update."
        ),
    ] = None

    def __post_init__(self) -> None:
        for key in _UNUSED[self.send]:
            if getattr(self, key) is not None:
                raise ValueError(f"{key}: does not apply to a route with send = {quote(self.send)}")
        if self.channel == "alertmanager" and self.send == "digest":
            raise ValueError("send: Alertmanager takes alerts, not digests; use the channel 'apprise' or 'webhook'")
        if self.channel == "alertmanager" and self.updates not in (None, True):
            raise ValueError("updates: Alertmanager needs them all, to resolve its alerts")

    @property
    def takes_updates(self) -> bool:
        """Whether the route hears how an early alarm for which it was paged turns out."""
        return self.hears_of("confirmed") and self.hears_of("withdrawn")

    def hears_of(self, change: Change) -> bool:
        """Return whether the route is told of this change to an episode for which it was paged."""
        if isinstance(self.updates, tuple):
            return change in self.updates
        return bool(self.updates) or self.channel == "alertmanager"

    def variable(self, kind: Literal["URL", "SECRET"]) -> str:
        """Return the name of the environment variable that holds the route's address or its secret."""
        return f"STREAM_DETECT_{kind}_{self.name.upper().replace('-', '_')}"


class ForwardSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table says how `stream-detect forward` brings episodes to people."""

    route: tuple[Route, ...] = ()
    max_age_days: Annotated[
        int,
        Meta(
            ge=1,
            le=100_000,
            description="An episode whose last alarm is older than this many days pages nobody. It is listed in a "
            "summary instead.",
        ),
    ] = 42
    give_up_hours: Annotated[
        float,
        Meta(
            gt=0,
            le=720,
            description="A message that cannot be delivered is tried again for this many hours after its first "
            "failure.",
        ),
    ] = 72.0

    def __post_init__(self) -> None:
        variables = [route.variable("URL") for route in self.route]
        for number, variable in enumerate(variables):
            if variable in variables[:number]:
                raise ValueError(f"route[{number}].name: {quote(self.route[number].name)} names an earlier route too")
