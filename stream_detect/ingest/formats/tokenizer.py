"""The cells of a block of rows, found in place.

Most columns repeat a few values, so a column is numbered straight from the text, and only its distinct cells are
copied. Arrow's reader copies every cell and then hashes it, which alone takes longer than all of `pandas.read_csv`.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.methods.numerics.compiled import inlined, kernel

Letters = NDArray[np.uint8]
Places = NDArray[np.int32]
Words = NDArray[np.uint64]

_NEWLINE, _QUOTE, _SPACE = b'\n" '
_WORD = 8  # bytes that are compared at once
_REPEATS = 8  # of each value on average, for numbering to pay
_LONGEST_PROBE = 64
_FIRST_BYTES = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Times a power of two, its top six bits differ for each power.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_OF = np.argsort(_DE_BRUIJN << np.arange(64, dtype=np.uint64) >> np.uint64(58))


class SplitText:
    """`text` is UTF-8 and ends in a newline. Short rows are filled.

    There are no `rows` if one has text beyond its last column, or after a closing quote. They take `size` bytes: the
    last may be cut off within its quotes.
    """

    def __init__(self, text: bytes, separator: str, width: int) -> None:
        padded = pad(text)
        self._letters = np.frombuffer(padded, np.uint8, len(text))
        self._words = _words(padded)
        newlines = self._letters == _NEWLINE
        lines = int(np.count_nonzero(newlines))
        self.rows = self.size = 0
        if width > 4 and lines * width > 2 * len(text):  # empty lines would each take a whole row of memory
            return
        marks = _bits(np.logical_or(newlines, self._letters == ord(separator), out=newlines))
        if b'"' in text:
            if not _drop_plain_quotes(quotes := _bits(self._letters == _QUOTE), self._letters, ord(separator)):
                return
            _clear_within_quotes(marks, quotes)
        self._starts = np.empty((width + 1, lines), dtype=np.int32)
        self.rows, self.size = _arrange(self._letters, marks, self._starts)

    def column(self, place: int) -> pa.Array:
        """Text, or a dictionary of texts."""
        starts, following = self._starts[place, : self.rows], self._starts[place + 1, : self.rows]
        index, firsts = _numbered(self._words, starts, following, self.rows // _REPEATS)
        if not len(firsts):
            return self._texts(starts, following)
        return pa.DictionaryArray.from_arrays(index, self._texts(starts[firsts], following[firsts]), safe=False)

    def _texts(self, starts: Places, following: Places) -> pa.Array:
        letters = np.empty(int((following - starts).sum()) + _WORD, dtype=np.uint8)
        offsets = _unquoted(self._letters, self._words, starts, following, letters, _words(letters.data))
        return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(letters))


def numbered_parts(padded: bytes, starts: Places, lengths: Places) -> pa.Array | None:
    """A dictionary of the parts of a text that `pad` gave. None where hashing them fails."""
    index, firsts = _numbered(_words(padded), starts, starts + lengths + 1, len(starts))
    spans = zip(starts[firsts].tolist(), lengths[firsts].tolist(), strict=True)
    texts = pa.array([padded[start : start + length] for start, length in spans], pa.string())
    return pa.DictionaryArray.from_arrays(index, texts, safe=False) if len(firsts) else None


def pad(text: bytes | memoryview) -> bytes:
    return b"".join([text, bytes(_WORD)])


def _words(padded: bytes | memoryview) -> Words:
    """One that starts at each byte."""
    return np.ndarray(len(padded) - _WORD + 1, "<u8", padded, strides=(1,))


def _bits(flags: NDArray[np.bool_]) -> Words:
    """Bit b of word w is the flag of byte 64 w + b."""
    packed = np.packbits(flags, bitorder="little")
    return np.append(packed, np.zeros(-len(packed) % _WORD, dtype=np.uint8)).view("<u8")


@inlined
def _lowest(bits: np.uint64) -> tuple[int, np.uint64]:
    """The place of the lowest bit that is set, and the others."""
    rest = bits & (bits - np.uint64(1))
    return _BIT_OF[(bits ^ rest) * _DE_BRUIJN >> np.uint64(58)], rest


@kernel
def _drop_plain_quotes(quotes: Words, letters: Letters, separator: int) -> bool:
    """Those in a cell that does not start with one, as in `5" rash`. False if text follows a closing quote."""
    within, closed_at = False, -2
    for word in range(len(quotes)):
        bits = quotes[word]
        while bits:
            bit, bits = _lowest(bits)
            place = before = 64 * word + bit
            if within:
                following = letters[place + 1]
                if following != separator and following != _NEWLINE and following != _QUOTE:
                    return False
                within, closed_at = False, place
                continue
            while before and letters[before - 1] == _SPACE and separator != _SPACE:
                before -= 1
            left = np.int64(letters[before - 1]) if before else _NEWLINE
            within = closed_at == place - 1 or left in (separator, _NEWLINE)
            if not within:
                quotes[word] ^= np.uint64(1) << np.uint64(bit)
    return True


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
def _arrange(letters: Letters, marks: Words, starts: Places) -> tuple[int, int]:
    """Fill `starts`, by column and row, and give `rows` and `size`. A cell ends one byte before the next starts."""
    width, row, column, start, size = len(starts) - 1, 0, 0, 0, 0
    for word in range(len(marks)):
        bits = marks[word]
        while bits:
            bit, bits = _lowest(bits)
            end = 64 * word + bit
            if column < width:
                starts[np.uint64(column), np.uint64(row)] = start
                starts[np.uint64(column + 1), np.uint64(row)] = end + 1
            elif end > start:
                return 0, 0
            start, column = end + 1, column + 1
            if letters[np.uint64(end)] == _NEWLINE:
                for lacking in range(column, width):
                    starts[lacking + 1, row] = starts[lacking, row] + 1
                row, column, size = row + 1, 0, start
    return row, size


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
def _unquoted(
    letters: Letters, words: Words, starts: Places, following: Places, copied: Letters, copied_words: Words
) -> Places:
    """Fill `copied` with the bytes of an Arrow array, and give its offsets."""
    offsets, size = np.zeros(len(starts) + 1, dtype=np.int32), np.uint64(0)
    for row in range(len(starts)):
        place, end = np.uint64(starts[row]), np.uint64(following[row] - 1)
        while place < end and letters[place] == _SPACE:
            place += np.uint64(1)
        quoted = place < end and letters[place] == _QUOTE
        place, end = place + np.uint64(quoted), end - np.uint64(quoted)
        if quoted:
            while place < end:
                copied[size] = letter = letters[place]
                size, place = size + np.uint64(1), place + np.uint64(1 + (letter == _QUOTE))
        else:  # a word at a time, past the cell's end: the next one overwrites that
            for offset in range(0, np.int64(end - place), _WORD):
                copied_words[size + np.uint64(offset)] = words[place + np.uint64(offset)]
            size += end - place
        offsets[row + 1] = size
    return offsets
