"""Recognise the files of particular agencies and tools, so that they need no settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stream_detect.ingest.formats.grid import CellGrid


@dataclass(frozen=True)
class Dialect:
    """A dialect says how one agency's files differ from what their columns' names suggest.

    Attributes:
        name: What messages call this kind of file.
        columns: For each field, the column names to try before the usual ones.
        totals: For each column, the values that mark a row as a total.
        date_order: The order of day and month, for use when the dates themselves do not show it.
        empty_is_zero: Whether an empty count is zero instead of missing.
    """

    name: str = ""
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    totals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    date_order: str | None = None
    empty_is_zero: bool = False


EU_TOOL = Dialect("the EU Signal Detection Tool's line list", {"date": ["datereport"]})
SURVSTAT = Dialect("a SurvStat export", empty_is_zero=True)
SATSCAN = Dialect("a SaTScan case file", date_order="month_first")
RKI = Dialect(
    "an RKI table",
    {"region": ["regionid"], "date": ["meldedatum"]},
    {
        **dict.fromkeys(("regionid", "bundeslandid", "idbundesland"), ("00", "0")),
        **dict.fromkeys(("region", "bundesland"), ("Deutschland", "Bundesweit", "Bundesgebiet")),
        "altersgruppe": ("00+", "A00+"),
    },
)
ESSENCE = Dialect(
    "ESSENCE data details",
    {
        "id": ["cbiosenseid"],
        "date": ["date", "cvisitdatetime"],
        "complaint": ["chiefcomplaintorig", "chiefcomplaintparsed"],
        "diagnoses": ["dischargediagnosis"],
    },
    date_order="month_first",
)


def dialect_of(grid: CellGrid, names: set[str]) -> Dialect:
    """Return the dialect that a file's normalized column names show. An ordinary file has an empty one."""
    if grid.header.pos < 0:
        return SATSCAN
    if grid.header.column_dimension:
        return SURVSTAT
    if "cbiosenseid" in names:
        return ESSENCE
    if "date" in names:
        return Dialect()
    if "datereport" in names and names & {"caseid", "pathogen"}:
        return EU_TOOL
    german_count = any(name.startswith(("fallzahl", "faelle", "anzahlfall")) for name in names)
    return RKI if german_count and names & {"meldewoche", "meldedatum", "kalenderwoche", "datum"} else Dialect()
