"""Timestamps without their times of day, where those cannot change the day, so that few distinct cells are left."""

import numpy as np
import pyarrow as pa

from stream_detect.ingest.formats.tokenizer import Letters, Places, numbered_parts, pad
from stream_detect.methods.numerics.compiled import inlined, kernel

_COLON, _SPACE, _POINT, _COMMA, _ZERO, _T = b": .,0T"
_A, _P, _M = b"apm"
_LOWER_CASE = 32
_SHORTEST_DATE, _LONGEST_DATE = len("1/1/24"), len("September 30, 2024")


def without_local_times(cells: pa.Array) -> pa.Array | None:
    """A cell whose time has a zone or a fault stays whole. None if many do."""
    _, offsets, letters = (cells := cells.fill_null("")).buffers()
    bounds = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1].copy()
    padded = pad(memoryview(letters)[: bounds[-1]])
    lengths = _date_lengths(np.frombuffer(padded, np.uint8), bounds)
    many = 2 * np.count_nonzero(lengths > _LONGEST_DATE) > len(cells)
    return None if many else numbered_parts(padded, bounds[:-1], lengths)


@kernel
def _date_lengths(letters: Letters, offsets: Places) -> Places:
    lengths = offsets[1:] - offsets[:-1]
    for row in range(len(lengths)):
        start, end = offsets[row], offsets[row + 1]
        colon = start + _SHORTEST_DATE + 2
        while colon < end and letters[colon] != _COLON:
            colon += 1
        if colon >= end or not _ends_a_local_time(letters, colon, end) or not _is_digit(letters[colon - 1]):
            continue
        hour = colon - 1 - _is_digit(letters[colon - 2])
        if letters[hour - 1] != _SPACE and letters[hour - 1] != _T:
            continue
        if hour == colon - 1 or 10 * (letters[hour] - _ZERO) + letters[hour + 1] - _ZERO < 24:
            lengths[row] = hour - 1 - (letters[hour - 2] == _COMMA) - start
    return lengths


@inlined
def _ends_a_local_time(letters: Letters, place: int, end: int) -> bool:
    """Minutes, then any of seconds, their fraction, and AM or PM."""
    colon = place
    while place + 3 <= min(end, colon + 6) and letters[place] == _COLON:
        if not (0 <= letters[place + 1] - _ZERO < 6 and _is_digit(letters[place + 2])):
            return False
        place += 3
    if place == colon + 6 and place + 1 < end and letters[place] == _POINT and _is_digit(letters[place + 1]):
        place += 1
        while place < end and _is_digit(letters[place]):
            place += 1
    if place == end:
        return True
    place += letters[place] == _SPACE
    half = letters[place] | _LOWER_CASE
    return bool(place + 2 == end and (half == _A or half == _P) and letters[place + 1] | _LOWER_CASE == _M)  # noqa: SIM109


@inlined
def _is_digit(letter: int) -> bool:
    return _ZERO <= letter <= _ZERO + 9
