"""Split a block of CSV text into cells without copying them.

Most columns repeat a few values, so a column is dictionary-encoded straight from the text, and only its distinct cells
are copied. `pyarrow.csv` is not used because it is slower, keeps the quotes of a cell that follows a space, and
silently joins the rows after a quote that is never closed.

A "word" here is 8 bytes, read as one integer. A "mark" is a separator or a line end.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from stream_detect.methods.numerics.compiled import inlined, inner_kernel, kernel

Bytes = NDArray[np.uint8]
Offsets = NDArray[np.int32]
Words = NDArray[np.uint64]

_NEWLINE, _QUOTE, _SPACE = b'\n" '
_WORD = 8  # This many bytes are compared at once.
_MIN_REPEATS = 8  # A dictionary pays only if each value occurs this often on average.
_LONGEST_PROBE = 64
_ONES = np.uint64(0x0101010101010101)  # Multiplying by this adds up the bytes of a word in its top byte.
_GATHERING = np.uint64(0x0102040810204080)  # Multiplying by this gathers the lowest bit of each byte there.
_FIRST_BYTES = np.array([256**length - 1 for length in range(_WORD + 1)], dtype=np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Multiplied by a power of two, this number has different top six bits for each power.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_OF = np.argsort(_DE_BRUIJN << np.arange(64, dtype=np.uint64) >> np.uint64(58))


class TokenizedBlock:
    """This finds where each cell of a text starts. The text is UTF-8 and ends in a newline.

    Attributes:
        rows: The number of rows, of which short ones are filled with empty cells. It is 0 if the text is irregular, for
            example if a row has text after its last column or after a closing quote.
        size: The number of bytes that those rows take. The rest is a row that is cut off inside its quotes.
    """

    def __init__(self, text: bytes, separator: str, width: int) -> None:
        padded = pad(text)
        self._letters = np.frombuffer(padded, np.uint8, len(text))
        self._words = _words(padded)
        self._dictionaries: dict[int, pa.Array | None] = {}  # These are of whole cells, by column.
        marks, lines = _bits_where(padded, _NEWLINE, ord(separator))
        self.rows = self.size = 0
        if width > 4 and lines * width > 2 * len(text):  # Each empty line would take a whole row of memory.
            return
        if b'"' in text:
            quotes, _ = _bits_where(padded, _QUOTE, _QUOTE)
            if not _drop_plain_quotes(quotes, self._letters, ord(separator)):
                return
            _clear_within_quotes(marks, quotes)
        self._starts = np.empty((width + 1, lines), dtype=np.int32)
        self.rows, self.size = _find_cell_starts(self._letters, marks, self._starts)

    def column(self, pos: int, shorten: Callable[[Bytes, Offsets, Offsets], Offsets] | None = None) -> pa.Array:
        """Return a column as a dictionary of strings, or as plain strings if few of them repeat.

        Args:
            shorten: A function from the text and the cells' starts and lengths to shorter lengths. If few whole cells
                repeat but the shortened ones do, these are returned. It must leave a quoted cell whole.
        """
        starts, following = self._starts[pos, : self.rows], self._starts[pos + 1, : self.rows]
        if pos not in self._dictionaries:
            self._dictionaries[pos] = self._dictionary(starts, following)
        if (encoded := self._dictionaries[pos]) is None and shorten:
            encoded = self._dictionary(starts, starts + 1 + shorten(self._letters, starts, following - starts - 1))
        return self._texts(starts, following) if encoded is None else encoded

    def _dictionary(self, starts: Offsets, following: Offsets) -> pa.Array | None:
        index, firsts = _dictionary_encode(self._words, starts, following, self.rows // _MIN_REPEATS)
        if not len(firsts):
            return None
        return pa.DictionaryArray.from_arrays(index, self._texts(starts[firsts], following[firsts]), safe=False)

    def _texts(self, starts: Offsets, following: Offsets) -> pa.Array:
        chars = np.empty(int((following - starts).sum()) + _WORD, dtype=np.uint8)
        offsets = np.zeros(len(starts) + 1, dtype=np.int32)
        _copy_unquoted(self._letters, self._words, starts, following, chars, _words(chars.data), offsets)
        return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(chars))


def encode_substrings(padded: bytes, starts: Offsets, lengths: Offsets) -> pa.Array | None:
    """Dictionary-encode substrings of a text that `pad` returned. Return None if too many hashes collide."""
    index, firsts = _dictionary_encode(_words(padded), starts, starts + lengths + 1, len(starts))
    spans = zip(starts[firsts].tolist(), lengths[firsts].tolist(), strict=True)
    texts = pa.array([padded[start : start + length] for start, length in spans], pa.string())
    return pa.DictionaryArray.from_arrays(index, texts, safe=False) if len(firsts) else None


def pad(text: bytes | memoryview) -> bytes:
    """Append one word of zeros, so that a whole word can be read at any byte of the text."""
    return b"".join([text, bytes(_WORD)])


def _words(padded: bytes | memoryview) -> Words:
    """Return a view with one word that starts at each byte."""
    return np.ndarray(len(padded) - _WORD + 1, "<u8", padded, strides=(1,))


def _bits_where(padded: bytes, char: int, other: int) -> tuple[Words, int]:
    """Return words in which bit b of word w says whether byte 64 w + b is `char` or `other`, and count the `char`s."""
    words = np.frombuffer(padded, "<u8", (len(padded) - 1) // _WORD)
    bits = np.zeros(-(-len(words) // _WORD), dtype="<u8")
    return bits, _flag_bytes(words, char, other, bits.view(np.uint8))


@kernel
def _flag_bytes(words: Words, char: int, other: int, flags: Bytes) -> int:
    """Write one byte of flags for each word. NumPy would take several passes, and wait for the GIL after each."""
    number = np.uint64(0)
    for at in range(len(words)):
        found = _equal_bytes(words[at], char)
        flags[at] = (found | _equal_bytes(words[at], other)) * _GATHERING >> np.uint64(56)
        number += found * _ONES >> np.uint64(56)
    return int(np.int64(number))


@inlined
def _equal_bytes(word: np.uint64, char: int) -> np.uint64:
    """Return a word in which each byte is 1 if it equalled `char`, and else 0."""
    differing, low_bits = word ^ np.uint64(char) * _ONES, np.uint64(0x7F) * _ONES
    return np.uint64(~((differing & low_bits) + low_bits | differing) >> np.uint64(7) & _ONES)


@inlined
def _pop_lowest_bit(bits: np.uint64) -> tuple[int, np.uint64]:
    """Return the position of the lowest bit that is set, and the word without that bit."""
    rest = bits & (bits - np.uint64(1))
    return _BIT_OF[(bits ^ rest) * _DE_BRUIJN >> np.uint64(58)], rest


@kernel
def _drop_plain_quotes(quotes: Words, chars: Bytes, separator: int) -> bool:
    """Clear the bits of quotes that are ordinary text, as in `5" rash`.

    Return False if text follows a closing quote.
    """
    within, closed_at = False, -2
    for word in range(len(quotes)):
        bits = quotes[word]
        while bits:
            bit, bits = _pop_lowest_bit(bits)
            pos = before = 64 * word + bit
            if within:
                following = chars[pos + 1]
                if following != separator and following != _NEWLINE and following != _QUOTE:
                    return False
                within, closed_at = False, pos
                continue
            while before and chars[before - 1] == _SPACE and separator != _SPACE:
                before -= 1
            left = np.int64(chars[before - 1]) if before else _NEWLINE
            within = closed_at == pos - 1 or left in (separator, _NEWLINE)
            if not within:
                quotes[word] ^= np.uint64(1) << np.uint64(bit)
    return True


@kernel
def _clear_within_quotes(marks: Words, quotes: Words) -> None:
    """Clear the marks that are inside quotes, which is where an odd number of quotes come before them."""
    carried = np.uint64(0)
    for word in range(len(marks)):
        within = quotes[word]
        for shift in (1, 2, 4, 8, 16, 32):
            within ^= within << np.uint64(shift)
        within ^= carried
        marks[word] &= ~within
        carried = np.uint64(0) - (within >> np.uint64(63))


@kernel
def _find_cell_starts(chars: Bytes, marks: Words, starts: Offsets) -> tuple[int, int]:
    """Fill `starts[column, row]`, and return `rows` and `size`. A cell ends one byte before the next one starts."""
    width, row, column, start, size = len(starts) - 1, 0, 0, 0, 0
    for word in range(len(marks)):
        bits = marks[word]
        while bits:
            bit, bits = _pop_lowest_bit(bits)
            end = 64 * word + bit
            if column < width:
                starts[np.uint64(column), np.uint64(row)] = start
                starts[np.uint64(column + 1), np.uint64(row)] = end + 1
            elif end > start:
                return 0, 0
            start, column = end + 1, column + 1
            if chars[np.uint64(end)] == _NEWLINE:
                for lacking in range(column, width):
                    starts[lacking + 1, row] = starts[lacking, row] + 1
                row, column, size = row + 1, 0, start
    return row, size


def _dictionary_encode(words: Words, starts: Offsets, following: Offsets, most: int) -> tuple[Offsets, Offsets]:
    """Number the distinct cells. Return each row's number and each number's first row.

    The second array is empty if more than `most` cells are distinct, or if too many hashes collide.
    """
    index, firsts = np.empty(len(starts), dtype=np.int32), np.empty(most, dtype=np.int32)
    slots = np.zeros(16 << (most // 4).bit_length(), dtype=np.uint32)  # Each holds a cell's number plus one, or 0.
    known = np.zeros((most + 1, 3), dtype=np.uint64)  # Each row has a cell's length plus one, and its first two words.
    return index, firsts[: _number_cells(words, starts, following, slots, known, index, firsts)]


@inner_kernel
def _number_cells(
    words: Words,
    starts: Offsets,
    following: Offsets,
    slots: NDArray[np.uint32],
    known: Words,
    index: Offsets,
    firsts: Offsets,
) -> int:
    """Fill `index` and `firsts` by using the hash table `slots`. Return how many cells are distinct, or 0.

    An empty slot points to the first row of `known`, which stays 0. No cell matches that row, because the rows hold
    each length plus one.
    """
    found, last_slot = 0, np.uint64(len(slots) - 1)
    for row in range(len(starts)):
        start, length = starts[row], following[row] - starts[row] - 1
        size, first = np.uint64(length + 1), _word(words, start, length)
        second = _word(words, start + _WORD, length - _WORD)
        mixed = _mix(_mix(size, first), second)
        if length > 2 * _WORD:
            for offset in range(2 * _WORD, length, _WORD):
                mixed = _mix(mixed, _word(words, start + offset, length - offset))
        slot = (mixed >> np.uint64(32)) * np.uint64(len(slots)) >> np.uint64(32)
        for _ in range(_LONGEST_PROBE):
            entry = slots[slot]
            if not known[entry, 0] ^ size | known[entry, 1] ^ first | known[entry, 2] ^ second:
                if length <= 2 * _WORD or _same_ends(words, start, starts[firsts[entry - 1]], length):
                    break
            elif not entry:
                if found == len(firsts):
                    return 0
                firsts[found], found = row, found + 1
                slots[slot], known[found, 0], known[found, 1], known[found, 2] = found, size, first, second
                break
            slot = (slot + np.uint64(1)) & last_slot
        else:
            return 0
        index[row] = slots[slot] - 1
    return found


@inlined
def _same_ends(words: Words, one: int, other: int, length: int) -> bool:
    """Return whether two cells of this length, which start at these positions, agree after their first two words."""
    differing = np.uint64(0)
    for offset in range(2 * _WORD, length, _WORD):
        differing |= _word(words, one + offset, length - offset) ^ _word(words, other + offset, length - offset)
    return not differing


@inlined
def _word(words: Words, pos: int, length: int) -> np.uint64:
    """Return the word at `pos`, cut to `length` bytes. An empty cell may start past the end of the text."""
    word = words[np.uint64(min(pos, len(words) - 1))]
    return np.uint64(word & _FIRST_BYTES[np.uint64(max(0, min(length, _WORD)))])


@inlined
def _mix(mixed: np.uint64, word: np.uint64) -> np.uint64:
    return np.uint64((mixed ^ mixed >> np.uint64(29) ^ word) * _GOLDEN)


@kernel
def _copy_unquoted(
    chars: Bytes,
    words: Words,
    starts: Offsets,
    following: Offsets,
    copied: Bytes,
    copied_words: Words,
    offsets: Offsets,
) -> None:
    """Copy cells without their quotes into `copied`, and write their offsets for an Arrow array."""
    size = np.uint64(0)
    for row in range(len(starts)):
        pos, end = np.uint64(starts[row]), np.uint64(following[row] - 1)
        while pos < end and chars[pos] == _SPACE:
            pos += np.uint64(1)
        quoted = pos < end and chars[pos] == _QUOTE
        pos, end = pos + np.uint64(quoted), end - np.uint64(quoted)
        if quoted:
            while pos < end:
                copied[size] = char = chars[pos]
                size, pos = size + np.uint64(1), pos + np.uint64(1 + (char == _QUOTE))
        else:  # Copy whole words. The next cell overwrites whatever lies past this one's end.
            for offset in range(0, np.int64(end - pos), _WORD):
                copied_words[size + np.uint64(offset)] = words[pos + np.uint64(offset)]
            size += end - pos
        offsets[row + 1] = size
