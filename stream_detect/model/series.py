"""A series, which is what a count belongs to, and the rules for the codes that name it."""

import re
import struct
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec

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


class SeriesList(list[SeriesKey]):
    """A list of series that is never changed, and so can remember where each of them is.

    >>> first = SeriesList([SeriesKey("measles", "north")])
    >>> longer = first.with_more([total := SeriesKey("measles", TOTAL)])
    >>> longer.index_of(total), longer.overall_totals, first.index_of(total)
    (1, [1], None)
    """

    _earlier_hashes = b""  # These were worked out for the shorter list that this one was made from.

    @classmethod
    def of(cls, series: Sequence[SeriesKey]) -> "SeriesList":
        return series if isinstance(series, SeriesList) else cls(series)

    def with_more(self, series: Iterable[SeriesKey]) -> "SeriesList":
        """Return a longer list. Earlier assessments keep this one."""
        longer = SeriesList([*self, *series])
        longer._earlier_hashes = vars(self).get("hashes", self._earlier_hashes)
        return longer

    def index_of(self, key: SeriesKey) -> int | None:
        """Return the index of the series, or None if it is not in the list."""
        return self._indices.get(key)

    @cached_property
    def hashes(self) -> bytes:
        """Four bytes for each series, which depend only on its key and are the same in every process."""
        new = [zlib.crc32(msgspec.json.encode(key)) for key in self[len(self._earlier_hashes) // 4 :]]
        return self._earlier_hashes + struct.pack(f"<{len(new)}I", *new)

    @cached_property
    def overall_totals(self) -> list[int]:
        """The indices of the totals over all regions and strata."""
        return [index for index, key in enumerate(self) if key.region == TOTAL and set(key.strata) <= {TOTAL}]

    @cached_property
    def _indices(self) -> dict[SeriesKey, int]:
        return dict(zip(self, range(len(self)), strict=True))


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
