"""The `[input]` table of the settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.errors import quote


class InputSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """What a file cannot say about itself."""

    date_order: Annotated[
        Literal["day_first", "month_first"] | None,
        Meta(description="How to read 03/04/2024. By default the column must settle it."),
    ] = None
    encoding: Annotated[
        str | None, Meta(description="The code page of files that are not Unicode, such as cp1250.")
    ] = None

    def __post_init__(self) -> None:
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding: {quote(self.encoding)} is not an encoding such as 'cp1250'") from None
