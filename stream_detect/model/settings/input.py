"""The `[input]` table of the settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from stream_detect.model.ages import MAX_AGE
from stream_detect.model.errors import quote


class InputSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """What a file cannot say about itself."""

    columns: Annotated[
        dict[str, str], Meta(description="By field or stratum: the file's name for its column, or '' to read none.")
    ] = field(default_factory=dict)
    totals: Annotated[
        dict[str, str | tuple[str, ...]],
        Meta(description="By field or column: the values that mark a row as a total of other rows. It is left out."),
    ] = field(default_factory=dict)
    layout: Annotated[
        Literal["long", "wide"] | None,
        Meta(description="`wide` has one column a region. By default the first rows settle it."),
    ] = None
    empty_count: Annotated[
        Literal["missing", "zero"] | None,
        Meta(description="What an empty count is. By default missing, but zero in SurvStat's exports."),
    ] = None
    sheet: Annotated[
        str | None, Meta(description="The sheet of a workbook. By default, the first that has a column of dates.")
    ] = None
    date_order: Annotated[
        Literal["day_first", "month_first"] | None,
        Meta(description="How to read 03/04/2024. By default the column must settle it."),
    ] = None
    encoding: Annotated[
        str | None, Meta(description="The code page of files that are not Unicode, such as cp1250.")
    ] = None
    age_bands: Annotated[
        Annotated[tuple[Annotated[int, Meta(ge=0, le=MAX_AGE)], ...], Meta(min_length=1)] | None,
        Meta(description="The first year of each band of the stratum age_group. By default, 0, 5, 15, 45 and 65."),
    ] = None

    def __post_init__(self) -> None:
        if self.age_bands and list(self.age_bands) != sorted(set(self.age_bands)):
            raise ValueError(f"age_bands: {quote(list(self.age_bands))} must rise, such as [0, 5, 15, 45, 65]")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding: {quote(self.encoding)} is not an encoding such as 'cp1250'") from None
