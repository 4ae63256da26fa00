"""The `[input]` table of the settings."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from stream_detect.model.ages import MAX_AGE
from stream_detect.model.errors import quote


def as_tuple(values: str | tuple[str, ...]) -> tuple[str, ...]:
    """Return the values of a key that takes either one text or a list of them."""
    return (values,) if isinstance(values, str) else values


class InputSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table says what a file cannot say about itself. An option on the command line wins over its key here."""

    columns: Annotated[
        dict[str, str],
        Meta(
            description='This names the column that holds a field or a stratum, such as `{ region = "county_id" }`. '
            "An empty name means that no column is read for it. The option is `--column`."
        ),
    ] = field(default_factory=dict)
    totals: Annotated[
        dict[str, str | tuple[str, ...]],
        Meta(
            description="For a field or a column, this lists the values that mark a row as a total of other rows, "
            'such as `{ sex = ["both"] }`. Those rows are left out. The option is `--total`.'
        ),
    ] = field(default_factory=dict)
    find_totals: Annotated[
        bool,
        Meta(
            description="Rows that prove to be totals of other rows are found, so that each case counts once. If this "
            "is false, all rows are added up without a warning, apart from those that `totals` lists."
        ),
    ] = True
    where: Annotated[
        dict[str, str | tuple[str, ...]],
        Meta(
            description="Only the rows that have one of these values in each of these columns are read, such as "
            '`{ indicator = "detections" }`. The option is `--where`.'
        ),
    ] = field(default_factory=dict)
    cumulative: Annotated[
        bool | None,
        Meta(
            description="If this is true, the counts are running totals, which may start again each year. By default "
            "they are new cases, with a warning if they look like running totals. The option is `--cumulative`."
        ),
    ] = None
    missing: Annotated[
        str | tuple[str, ...],
        Meta(description='These marks also mean "no value", such as `["X", "<5"]`. The option is `--missing`.'),
    ] = ()
    absent_rows: Annotated[
        Literal["missing", "zero"] | None,
        Meta(
            description="This says what it means if a count table has no row for a series on one of its dates. By "
            "default that is a zero, with a warning if the table seems to list every series on every date."
        ),
    ] = None
    layout: Annotated[
        Literal["long", "wide"] | None,
        Meta(
            description="A `long` table has one row for each count, and a `wide` table has one column for each "
            "region. By default, the first rows of the file decide."
        ),
    ] = None
    empty_count: Annotated[
        Literal["missing", "zero"] | None,
        Meta(
            description="This says what an empty count means. By default it is missing, except in SurvStat's exports, "
            "where it is zero."
        ),
    ] = None
    sheet: Annotated[
        str | None,
        Meta(
            description="This is the sheet of a workbook to read. By default it is the first that has a column of "
            "dates. The option is `--sheet`."
        ),
    ] = None
    date_order: Annotated[
        Literal["day_first", "month_first"] | None,
        Meta(
            description="This says how to read a date such as 03/04/2024. By default, other dates in the column must "
            "decide it. The option is `--date-order`."
        ),
    ] = None
    encoding: Annotated[
        str | None, Meta(description="This is the code page of files that are not in Unicode, such as `cp1250`.")
    ] = None
    age_bands: Annotated[
        Annotated[tuple[Annotated[int, Meta(ge=0, le=MAX_AGE)], ...], Meta(min_length=1)] | None,
        Meta(
            description="This lists the first year of each band of the stratum `age_group`. By default the bands "
            "start at 0, 5, 15, 45 and 65."
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.age_bands and list(self.age_bands) != sorted(set(self.age_bands)):
            raise ValueError(f"age_bands: {quote(list(self.age_bands))} must rise, such as [0, 5, 15, 45, 65]")
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding: {quote(self.encoding)} is not an encoding such as 'cp1250'") from None
