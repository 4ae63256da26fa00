"""A series, which is what a count belongs to, and the rules for the codes that name it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

TOTAL = "*"
UNKNOWN = "unknown"
MAX_CODE_LENGTH = 200


_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class SeriesKey(NamedTuple):
    """The name of a series: a condition, a region and a value for each configured stratum. `*` marks a total."""

    condition: str
    region: str
    strata: tuple[str, ...] = ()

    @property
    def codes(self) -> tuple[str, ...]:
        """The condition, the region and the values of the strata, as the cells of a table."""
        return self.condition, self.region, *self.strata


class SeriesSource(NamedTuple):
    """A series that is no total, as one source reports it. Each ledger entry belongs to one of these."""

    series: SeriesKey
    source: str


def sorted_indices(series: Sequence[SeriesKey]) -> list[int]:
    """Return the indices of the series in the order in which every output lists them."""
    return sorted(range(len(series)), key=series.__getitem__)


def clean_code(text: str | None) -> str:
    """Return the standard spelling of a condition, region, stratum or source, or raise ValueError with the cause.

    >>> clean_code(" measles "), clean_code("")
    ('measles', 'unknown')
    """
    code = unicodedata.normalize("NFC", (text or "").strip())
    if len(code) > MAX_CODE_LENGTH:
        raise ValueError(f"is longer than {MAX_CODE_LENGTH} characters")
    if code == TOTAL:
        raise ValueError("is reserved for totals, which are worked out from their parts")
    if _CONTROL.search(code):
        raise ValueError("holds a control character")
    return code or UNKNOWN
