"""Turn an age in years into a band of the stratum `age_group`."""

from bisect import bisect_right
from collections.abc import Sequence

from stream_detect.model.series import UNKNOWN

AGE_STRATUM = "age_group"
DEFAULT_AGE_BANDS = (0, 5, 15, 45, 65)
MAX_AGE = 130


def age_band(years: float | None, bands: Sequence[int] | None = None) -> str:
    """Return the name of the band that holds an age, or raise ValueError if the age is impossible.

    Args:
        years: The age, or None if it is not known.
        bands: The first year of each band, as in `input.age_bands`. The first band always starts at birth.

    >>> [age_band(years, [0, 1, 15, 65]) for years in (0.5, 14.9, 15, 90, None)]
    ['0', '1-14', '15-64', '65+', 'unknown']
    """
    if years is None:
        return UNKNOWN
    if not 0 <= years <= MAX_AGE:
        raise ValueError(f"is not an age from 0 to {MAX_AGE} years")
    starts = sorted({0, *(bands or DEFAULT_AGE_BANDS)})
    position = bisect_right(starts, years)
    if position == len(starts):
        return f"{starts[-1]}+"
    first, last = starts[position - 1], starts[position] - 1
    return str(first) if first == last else f"{first}-{last}"
