"""Cut the time of day off timestamps that have no zone, so that only a few distinct dates are left to parse."""

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.grid import string_buffers
from stream_detect.ingest.formats.tokenizer import Bytes, Offsets, encode_substrings, pad
from stream_detect.methods.numerics.compiled import inlined, kernel

_COLON, _SPACE, _POINT, _COMMA, _ZERO, _T = b": .,0T"
_A, _P, _M = b"apm"
_LOWER_CASE = 32
_SHORTEST_DATE, _LONGEST_DATE = len("1/1/24"), len("September 30, 2024")


def without_local_times(cells: pa.Array) -> pa.Array | None:
    """Return the cells without their times. A time that has a zone or is invalid stays, and if most do, return None."""
    chars, bounds = string_buffers(cells.fill_null(""))
    padded, bounds = pad(chars.data[: bounds[-1]]), bounds.copy()
    lengths = date_lengths(np.frombuffer(padded, np.uint8), bounds[:-1], bounds[1:] - bounds[:-1])
    many = 2 * np.count_nonzero(lengths > _LONGEST_DATE) > len(cells)
    return None if many else encode_substrings(padded, bounds[:-1], lengths)


def date_lengths(chars: Bytes, starts: Offsets, whole_lengths: Offsets) -> Offsets:
    """Return each cell's length without its local time, or its whole length if it has none."""
    _cut_times(chars, starts, lengths := whole_lengths.copy())
    return lengths


@kernel
def _cut_times(chars: Bytes, starts: Offsets, lengths: Offsets) -> None:
    for row in range(len(lengths)):
        start, end = starts[row], starts[row] + lengths[row]
        colon = start
        while colon < end and _at(chars, colon) == _SPACE:
            colon += 1
        colon += _SHORTEST_DATE + 2
        while colon < end and _at(chars, colon) != _COLON:
            colon += 1
        if colon >= end or not _ends_a_local_time(chars, colon, end) or not _is_digit(_at(chars, colon - 1)):
            continue
        hour = colon - 1 - _is_digit(_at(chars, colon - 2))
        if _at(chars, hour - 1) != _SPACE and _at(chars, hour - 1) != _T:
            continue
        if hour == colon - 1 or 10 * (_at(chars, hour) - _ZERO) + _at(chars, hour + 1) - _ZERO < 24:
            lengths[row] = hour - 1 - (_at(chars, hour - 2) == _COMMA) - start


@inlined
def _ends_a_local_time(chars: Bytes, pos: int, end: int) -> bool:
    """Say whether the text from the colon at `pos` is minutes, with at most seconds, a fraction and AM or PM."""
    colon = pos
    while pos + 3 <= min(end, colon + 6) and _at(chars, pos) == _COLON:
        if not (0 <= _at(chars, pos + 1) - _ZERO < 6 and _is_digit(_at(chars, pos + 2))):
            return False
        pos += 3
    if pos == colon + 6 and pos + 1 < end and _at(chars, pos) == _POINT and _is_digit(_at(chars, pos + 1)):
        pos += 1
        while pos < end and _is_digit(_at(chars, pos)):
            pos += 1
    if pos == end:
        return True
    pos += _at(chars, pos) == _SPACE
    half = _at(chars, pos) | _LOWER_CASE
    return bool(pos + 2 == end and (half == _A or half == _P) and _at(chars, pos + 1) | _LOWER_CASE == _M)  # noqa: SIM109


@inlined
def _is_digit(char: int) -> bool:
    return _ZERO <= char <= _ZERO + 9


@inlined
def _at(chars: Bytes, pos: int) -> int:
    """Return a byte. With an unsigned position, numba does not check whether it counts from the end."""
    return int(chars[np.uint64(pos)])
