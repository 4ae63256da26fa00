"""Who hears of what. Addresses and secrets are not settings: they come from the environment."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import Severity
from stream_detect.model.errors import quote

Codes = Annotated[tuple[str, ...], Meta(min_length=1)]

# What each kind of route has no use for.
_UNUSED = {
    "pages": (),
    "digest": ("after_minutes", "updates"),
    "data_quality": ("conditions", "regions", "severity", "after_minutes", "updates"),
}


class Route(Struct, frozen=True, forbid_unknown_fields=True):
    """One recipient, and what is sent there."""

    name: Annotated[
        str,
        Meta(
            pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$",
            description="The route `on-call` has its address in STREAM_DETECT_URL_ON_CALL.",
        ),
    ]
    channel: Literal["apprise", "webhook", "alertmanager"] = "apprise"
    send: Annotated[
        Literal["pages", "digest", "data_quality"],
        Meta(description="One message an episode; the lesser episodes, once a period; or news of the feed's sources."),
    ] = "pages"
    conditions: Annotated[Codes | None, Meta(description="By default, all.")] = None
    regions: Annotated[Codes | None, Meta(description="A region covers its parts. By default, all.")] = None
    severity: Annotated[
        Severity | None,
        Meta(description="The least that is sent. By default, pages go when the episode pages, and a digest has all."),
    ] = None
    after_minutes: Annotated[
        Annotated[float, Meta(gt=0, le=20_160)] | None,
        Meta(description="Makes it a second contact, paged only if nobody has acknowledged the episode by then."),
    ] = None
    updates: Annotated[
        bool | None, Meta(description="Also send what happens after the page. Alertmanager always gets that.")
    ] = None

    def __post_init__(self) -> None:
        for key in _UNUSED[self.send]:
            if getattr(self, key) is not None:
                raise ValueError(f"{key}: does not apply to a route with send = {quote(self.send)}")
        if self.channel == "alertmanager" and self.send == "digest":
            raise ValueError("send: Alertmanager takes alerts, not digests; use the channel 'apprise' or 'webhook'")
        if self.channel == "alertmanager" and self.updates is False:
            raise ValueError("updates: Alertmanager needs them, to resolve its alerts")

    @property
    def takes_updates(self) -> bool:
        return bool(self.updates) or self.channel == "alertmanager"

    def variable(self, kind: Literal["URL", "SECRET"]) -> str:
        return f"STREAM_DETECT_{kind}_{self.name.upper().replace('-', '_')}"


class ForwardSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """How `forward` brings episodes to people."""

    route: tuple[Route, ...] = ()
    max_age_days: Annotated[
        int,
        Meta(ge=1, le=100_000, description="An episode whose last alarm is older is not paged, but put in a summary."),
    ] = 42
    give_up_hours: Annotated[
        float, Meta(gt=0, le=720, description="How long a message is tried again, from its first failure.")
    ] = 72.0

    def __post_init__(self) -> None:
        variables = [route.variable("URL") for route in self.route]
        for number, variable in enumerate(variables):
            if variable in variables[:number]:
                raise ValueError(f"route[{number}].name: {quote(self.route[number].name)} names an earlier route too")
