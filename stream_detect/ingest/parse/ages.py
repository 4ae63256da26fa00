"""Read ages as files spell them, and put them into age bands."""

import re
from collections.abc import Sequence

from stream_detect.ingest.parse.numbers import read_number
from stream_detect.ingest.table import MISSING_MARKS
from stream_detect.model.ages import MAX_AGE, age_band
from stream_detect.model.series import clean_code

_AGE = re.compile(
    r"(?P<sign>(?:[<>]=?|[≤≥]|under|over) ?)?(?P<number>[\d.,]+(?:e[-+]\d\d?)?) ?(?P<unit>[a-z]*)(?:\(s\))?\.?"
    r"(?: old|/o|(?<=[a-z]),? ?\d\d? ?m[a-z]*)?",  # The months in "2 years 3 months" change no band.
    re.ASCII,
)
_BAND = re.compile(r"a?\d+ ?(\+|(-|–|to) ?a?\d+)(?: ?(?:years|yrs|y|jahre))?")
_IN_A_YEAR = {"": 1, "y": 1, "j": 1, "a": 1, "m": 12, "w": 365.25 / 7, "d": 365.25, "t": 365.25, "h": 8766}


def read_age_band(cell: str, bands: Sequence[int] | None) -> str:
    """Return the band of an age, or raise `ValueError` with the cause. A range that spans bands stays as it is.

    >>> [read_age_band(cell, [0, 5, 65]) for cell in ("18 months", "<1", "10-14", ">90", "60-69")]
    ['0-4', '0-4', '5-64', '65+', '60-69']
    """
    first, last = _span(cell.lower())
    band = age_band(first, bands)
    return band if band == age_band(min(last, MAX_AGE), bands) else clean_code(cell)


def with_unit(age: str, unit: str) -> str:
    """Join a number with its unit from another column, as in `18 months`."""
    return f"{age} {unit}" if age[-1:].isdigit() and unit not in MISSING_MARKS else age


def _span(text: str) -> tuple[float, float]:
    """Return the least and the most years that the text can mean."""
    if _BAND.fullmatch(text):
        first, last, *_ = (*map(int, re.findall(r"\d+", text)), MAX_AGE)
        return first, last
    age = _AGE.fullmatch(text)
    # Three decimals in an age are not thousands.
    number = read_number(re.sub(r"([.,]\d{3})$", r"\g<1>0", age["number"]), False) if age else None
    if not age or number is None or age["unit"][:1] not in _IN_A_YEAR:
        raise ValueError(f"is not an age from 0 to {MAX_AGE} years")
    years, sign = number / _IN_A_YEAR[age["unit"][:1]], (age["sign"] or "").strip()
    if sign in ("<", "under"):
        return 0, max(0, years - 1e-6)
    return (0, years) if sign in ("<=", "≤") else (years, MAX_AGE if sign else years)
