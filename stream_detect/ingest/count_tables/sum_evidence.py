"""Weigh the evidence that one series of counts is the sum of some others.

Disjoint counts vary at least as much as Poisson counts do. So they are seldom equal by chance, and the difference
between them cannot stay much smaller than the square root of their sum. A total breaks both rules.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from stream_detect.ingest.count_tables.count_table import Floats, Mask

_MOST = 0.8  # This share of the dates must agree. The others may be incomplete, or have a count suppressed.
_NEARLY_ALL = 0.95
# Evidence is the negative logarithm of the probability that disjoint counts would agree as well.
_TO_WARN = 4.6
_TO_BE_SURE = 10.0
_MIN_DATES = 8
_MIN_COUNTS = 6
_LARGE = 10  # Beside a count of this size, an absent row was not reported. Beside a smaller one it may be a zero.
_MOST_LEVELS = 3


class Hint(Enum):
    """A hint is what the labels say about a total, before any count has been looked at."""

    NONE = auto()
    CODES = auto()  # The parts' codes start with the total's code.
    LIKELY = auto()  # It is called `National`, or is the parts' parent in the regions file, or holds their ages.
    NAMED = auto()  # It is called `Total`.
    KNOWN = auto()  # The agency's layout says so.


class Match(NamedTuple):
    """A match says that a series is, or may be, a total.

    Attributes:
        share: The sum of the parts, divided by that of the total. It is 2 if the parts hold every case twice.
        is_exact: Whether the parts add up to the total wherever either has a row.
    """

    is_sure: bool
    share: float
    is_exact: bool = False


class Comparison:
    """This compares a possible total with its parts.

    Args:
        whole: The total's counts by context and date. A context is one combination of the other dimensions.
        has_whole: Where the total has a row. A count with no row is 0, and a missing count is NaN.
        parts: The parts' counts by part, context and date.
        has_parts: Where any part has a row.
    """

    def __init__(self, whole: Floats, has_whole: Mask, parts: Floats, has_parts: Mask) -> None:
        shared = (has_whole.max(axis=1) & has_parts.max(axis=1))[:, None] & _span(has_whole) & _span(has_parts)
        parts = parts[:, shared]
        whole, has_whole, has_parts = whole[shared], has_whole[shared], has_parts[shared]
        rest = parts.sum(axis=0)
        self._is_exact = bool((whole == rest).all())
        complete = ~np.isnan(rest)
        if not complete.all():
            rest = (parts := np.nan_to_num(parts)).sum(axis=0)
        used = (whole + rest > 0) & ((has_whole & has_parts) | (whole + rest < _LARGE))
        if np.count_nonzero(used & complete) >= min(_MIN_DATES, np.count_nonzero(used) / 3):
            used &= complete
        self._whole, self._rest, self._parts = whole[used], rest[used], parts[:, used]
        self._has_parts = has_parts[used]

    def match(self, hint: Hint, choices: float = 1, exact_only: bool = False) -> Match | None:
        """Return the verdict, or None if nothing suggests a total.

        Args:
            choices: The number of sets of parts from which these were picked for their fit. More need more evidence.
            exact_only: Whether the counts may be running totals, which can stay close to each other by chance.
        """
        whole, rest = self._whole, self._rest
        share = rest[self._has_parts].sum() / (whole[self._has_parts].sum() or math.nan)
        sure, doubtful = Match(True, share, self._is_exact), Match(False, share)
        if hint is Hint.KNOWN:
            return sure
        if not whole.any() or not rest.any():
            return None
        several = np.count_nonzero(self._parts.any(axis=1)) > 1
        exceeds_each = _holds(whole >= self._parts.max(axis=0), _NEARLY_ALL)
        if hint is Hint.NAMED and exceeds_each:
            return sure
        near = ((rest >= _MOST * whole) & (rest <= 1.05 * whole + 1))[self._has_parts]
        if hint is Hint.LIKELY and exceeds_each and _holds(near, _MOST) and (several or len(whole) > 2):
            return sure
        if hint is Hint.CODES and _holds(whole == rest, _MOST) and (several or _evidence(whole) > _TO_BE_SURE):
            return sure if (whole > 1).any() else None
        if several and (verdict := self._by_counts(math.log(choices), exact_only)) is not None:
            return sure if verdict else doubtful
        largest = whole.sum() >= self._parts.sum(axis=1).max()
        if hint is Hint.NAMED and largest and share <= 2:
            return doubtful
        return doubtful if hint is Hint.LIKELY and exceeds_each and share <= _MOST_LEVELS else None

    def _by_counts(self, penalty: float, exact_only: bool) -> bool | None:
        """Return True if the counts alone prove a total, False if they suggest one, and else None."""
        whole, rest = self._whole, self._rest
        if not 0.5 <= (share := rest.sum() / whole.sum()) <= _MOST_LEVELS + 0.5:
            return None
        largest = self._parts[self._parts.sum(axis=1).argmax()]
        # Estimates that split a number by fixed shares agree closely too, but then so do the parts among themselves.
        noise_of_parts = _dispersion(largest, rest - largest)[0]
        levels = max(1, round(share))  # A file may list a nation, its states and also their counties.
        agree, never_below = levels * whole == rest, _holds(levels * whole >= rest, 1 if len(whole) < 40 else 0.98)
        # A total may also hold cases that no part lists. But a disjoint count that often equals the sum is often less.
        touches = never_below and _holds(agree, 0.2) and _evidence(np.unique(whole[agree])) > _TO_BE_SURE
        if touches or _holds(agree, _MOST):
            if _evidence(np.unique(whole[agree])) > _TO_BE_SURE + penalty and noise_of_parts > 0.05:
                return True
            is_largest = whole.sum() > largest.sum()
            return False if is_largest and _evidence(whole[agree]) > _TO_WARN + penalty else None
        if exact_only or not 0.75 <= share / levels <= 1.05:
            return None
        noise, evidence = _dispersion(whole, rest / levels)
        if evidence > _TO_BE_SURE + 4 + penalty and noise < min(0.3, noise_of_parts / 3):
            return True
        close = evidence > _TO_WARN and noise < min(0.2, noise_of_parts / 3) and 0.88 < share / levels < 1.02
        # In large counts, the cases that lack a region can vary by more than chance.
        above = never_below and _holds(levels * whole <= 1.1 * rest + 1, _NEARLY_ALL)
        steady = _holds(np.abs(levels * whole - rest) <= 0.05 * rest, _NEARLY_ALL) and noise < noise_of_parts / 20
        varies = len(np.unique(whole)) >= _MIN_COUNTS and noise_of_parts > 0.05
        return False if varies and not penalty and levels == 1 and (close or above or steady) else None


def are_the_same_cases(one: Floats, other: Floats) -> bool:
    """Say whether two series agree so closely, where both have cases, that they must count the same ones."""
    both = (one > 0) & (other > 0)
    if not _holds(both[one + other > 0], _MOST):
        return False
    one, other = one[both], other[both]
    if _holds(one == other, _MOST):
        return _evidence(np.unique(one[one == other])) > _TO_BE_SURE
    noise, evidence = _dispersion(one, other)
    return bool(0.9 < one.sum() / other.sum() < 1.1 and noise < 0.2 and evidence > _TO_BE_SURE + 4)


def _holds(cases: Mask, share: float) -> bool:
    return bool(len(cases) and np.count_nonzero(cases) >= share * len(cases))


def _span(filled: Mask) -> Mask:
    """Mark the dates from the first with a row to the last."""
    dates = np.asarray(filled.any(axis=0))
    return np.asarray(np.maximum.accumulate(dates) & np.maximum.accumulate(dates[::-1])[::-1])


def _evidence(agreeing: Floats) -> float:
    """Weigh some exact agreements. Two Poisson counts of mean m are equal about once in sqrt(4 pi m) times."""
    return float(np.log(4 * np.pi * agreeing[agreeing > 0]).sum() / 2)


def _dispersion(one: Floats, other: Floats) -> tuple[float, float]:
    """Return how much the ratio of two series varies, where 1 is chance, and the evidence that it is less than that.

    This is Pearson's chi-square for a constant ratio, divided by its degrees of freedom, and Chernoff's bound for its
    lower tail. A pair of counts that repeats is used once, since a table of constants shows nothing.
    """
    pairs = np.unique((one + 1j * other)[one + other > 0])
    one, other, freedom = pairs.real, pairs.imag, len(pairs) - 1
    if freedom < 2 or not one.any() or not other.any():
        return 0, 0
    ratio = one.sum() / other.sum()
    noise = max(1e-9, float(((one - ratio * other) ** 2 / (ratio * (one + other))).sum()) / freedom)
    return noise, freedom * (noise - 1 - math.log(noise)) / 2 if noise < 1 else 0
