"""The cells of rows that are quoted by the book, found in place.

Most columns repeat a few values, so a column is numbered straight from the text, and only its distinct cells are
copied. Arrow's reader copies every cell and then hashes it, which alone takes longer than all of `pandas.read_csv`.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.methods.compiled import inlined, kernel

Letters = NDArray[np.uint8]
Places = NDArray[np.int32]
Words = NDArray[np.uint64]

_NEWLINE, _QUOTE = b'\n"'
_WORD = 8  # bytes that are compared at once
_REPEATS = 8  # of each value on average, for numbering to pay
_LONGEST_PROBE = 64
_FIRST_BYTES = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Times a power of two, its top six bits differ for each power.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_OF = np.argsort(_DE_BRUIJN << np.arange(64, dtype=np.uint64) >> np.uint64(58))


class SplitText:
    """`text` is UTF-8 in whole rows, with each quote at the edge of its cell or doubled. Short rows are filled."""

    def __init__(self, text: bytes, separator: str, width: int) -> None:
        padded = text + bytes(_WORD)
        self._letters = np.frombuffer(padded, np.uint8, len(text))
        self._words: Words = np.ndarray(len(text) + 1, "<u8", padded, strides=(1,))  # one at each byte
        newlines = self._letters == _NEWLINE
        lines = int(np.count_nonzero(newlines))
        self.rows = 0  # if some row has text beyond its last column
        if width <= 4 or lines * width <= 2 * len(text):  # or else empty lines would each take a whole row of memory
            marks = _bits(np.logical_or(newlines, self._letters == ord(separator), out=newlines))
            if b'"' in text:
                _clear_within_quotes(marks, _bits(self._letters == _QUOTE))
            self._starts = np.empty((width + 1, lines), dtype=np.int32)
            self.rows = _arrange(self._letters, marks, self._starts)

    def column(self, place: int) -> pa.Array:
        """Text, or a dictionary of texts."""
        starts, following = self._starts[place, : self.rows], self._starts[place + 1, : self.rows]
        index, firsts = _numbered(self._words, starts, following, self.rows // _REPEATS)
        if not len(firsts):
            return self._texts(starts, following)
        return pa.DictionaryArray.from_arrays(index, self._texts(starts[firsts], following[firsts]), safe=False)

    def _texts(self, starts: Places, following: Places) -> pa.Array:
        offsets, letters = _unquoted(self._letters, starts, following)
        return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(letters))


def _bits(flags: NDArray[np.bool_]) -> Words:
    """Bit b of word w is the flag of byte 64 w + b."""
    packed = np.packbits(flags, bitorder="little")
    return np.append(packed, np.zeros(-len(packed) % _WORD, dtype=np.uint8)).view("<u8")


@kernel
def _clear_within_quotes(marks: Words, quotes: Words) -> None:
    """A byte is within quotes if an odd number of them come before it."""
    carried = np.uint64(0)
    for word in range(len(marks)):
        within = quotes[word]
        for shift in (1, 2, 4, 8, 16, 32):
            within ^= within << np.uint64(shift)
        within ^= carried
        marks[word] &= ~within
        carried = np.uint64(0) - (within >> np.uint64(63))


@kernel
def _arrange(letters: Letters, marks: Words, starts: Places) -> int:
    """Fill `starts`, by column and row, and give the number of rows. A cell ends one byte before the next starts."""
    width, row, column, start = len(starts) - 1, 0, 0, 0
    for word in range(len(marks)):
        bits = marks[word]
        while bits:
            rest = bits & (bits - np.uint64(1))
            end, bits = 64 * word + _BIT_OF[(bits ^ rest) * _DE_BRUIJN >> np.uint64(58)], rest
            if column < width:
                starts[np.uint64(column), np.uint64(row)] = start
                starts[np.uint64(column + 1), np.uint64(row)] = end + 1
            elif end > start:
                return 0
            start, column = end + 1, column + 1
            if letters[np.uint64(end)] == _NEWLINE:
                for lacking in range(column, width):
                    starts[lacking + 1, row] = starts[lacking, row] + 1
                row, column = row + 1, 0
    return row


@kernel
def _numbered(words: Words, starts: Places, following: Places, most: int) -> tuple[Places, Places]:
    """Each row's number, and each number's first row. There are none if more than `most` cells are distinct."""
    bits = 4
    while 1 << bits < 4 * most:
        bits += 1
    slots = np.zeros(1 << bits, dtype=np.uint32)  # a number plus one
    index, firsts, found = np.empty(len(starts), dtype=np.int32), np.empty(most, dtype=np.int32), 0
    known = np.empty((most + 1, 3), dtype=np.uint64)  # its length and its first two words
    for row in range(len(starts)):
        start, length = starts[row], following[row] - starts[row] - 1
        size, head, neck = np.uint64(length), _word(words, start, length), _word(words, start + _WORD, length - _WORD)
        mixed = _mix(_mix(size, head), neck)
        for offset in range(2 * _WORD, length, _WORD):
            mixed = _mix(mixed, _word(words, start + offset, length - offset))
        slot, probes = mixed >> np.uint64(64 - bits), 0
        held = slots[slot]
        while held:
            differing = known[held, 0] ^ size | known[held, 1] ^ head | known[held, 2] ^ neck
            if length > 2 * _WORD and not differing:
                other = starts[firsts[held - 1]]
                for offset in range(2 * _WORD, length, _WORD):
                    rest = length - offset
                    differing |= _word(words, start + offset, rest) ^ _word(words, other + offset, rest)
            probes += 1
            if not differing or probes > _LONGEST_PROBE:
                break
            slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
            held = slots[slot]
        if probes > _LONGEST_PROBE or (not held and found == most):
            return index, firsts[:0]
        if not held:
            firsts[found], found = row, found + 1
            slots[slot], known[found, 0], known[found, 1], known[found, 2] = found, size, head, neck
        index[row] = slots[slot] - 1
    return index, firsts[:found]


@inlined
def _word(words: Words, place: int, length: int) -> np.uint64:
    """Its first `length` bytes. An empty cell may start past the end of the text."""
    word = words[np.uint64(min(place, len(words) - 1))]
    return np.uint64(word & _FIRST_BYTES[np.uint64(max(0, min(length, _WORD)))])


@inlined
def _mix(mixed: np.uint64, word: np.uint64) -> np.uint64:
    return np.uint64((mixed ^ mixed >> np.uint64(29) ^ word) * _GOLDEN)


@kernel
def _unquoted(letters: Letters, starts: Places, following: Places) -> tuple[Places, Letters]:
    """The offsets and the bytes of an Arrow array."""
    offsets, size = np.zeros(len(starts) + 1, dtype=np.int32), np.uint64(0)
    copied = np.empty(len(letters), dtype=np.uint8)
    for row in range(len(starts)):
        place, end = np.uint64(starts[row]), np.uint64(following[row] - 1)
        quoted = place < end and letters[place] == _QUOTE
        place, end = place + np.uint64(quoted), end - np.uint64(quoted)
        while place < end:
            copied[size] = letter = letters[place]
            size += np.uint64(1)
            place += np.uint64(1 + (letter == _QUOTE))
        offsets[row + 1] = size
    return offsets, copied[:size]
