"""What a count belongs to."""

import re
import unicodedata
from typing import NamedTuple

TOTAL = "*"
UNKNOWN = "unknown"
MAX_CODE_LENGTH = 200

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class SeriesKey(NamedTuple):
    """A condition, a region and the values of the configured strata. `*` marks a total."""

    condition: str
    region: str
    strata: tuple[str, ...] = ()


class SeriesSource(NamedTuple):
    """What a ledger entry is booked to: the finest series, as one source reports it."""

    series: SeriesKey
    source: str


def clean_code(text: str | None) -> str:
    """The one spelling of a condition, region, stratum or source. Raises ValueError with the cause."""
    code = unicodedata.normalize("NFC", (text or "").strip())
    if len(code) > MAX_CODE_LENGTH:
        raise ValueError(f"is longer than {MAX_CODE_LENGTH} characters")
    if code == TOTAL:
        raise ValueError("is reserved for totals, which are worked out from their parts")
    if _CONTROL.search(code):
        raise ValueError("holds a control character")
    return code or UNKNOWN
