"""Say who is using the review app, and what they may do."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.episode import MAX_NAME_LENGTH

Role = Literal["reader", "responder"]


class Identity(Struct, frozen=True):
    """This says who sent a request. A `reader` may see everything, and a `responder` may also make changes."""

    name: Annotated[str | None, Meta(description="The authenticated name. The shared token has none.")]
    role: Role
    signed_in_with: Annotated[
        Literal["shared_token", "named_token", "proxy"] | None,
        Meta(description="It is `null` if the server lets the users of its machine read without signing in."),
    ]


def is_valid_name(name: str) -> bool:
    """Tell whether an authenticated name can stand in the record of an action."""
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()
