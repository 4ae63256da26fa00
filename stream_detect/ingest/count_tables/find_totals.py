"""Find the labels of a table that are totals of other labels, in any dimension and at any level.

Each dimension is examined within the *contexts* that the other dimensions make, so `all ages` is compared with the age
groups of the same region. Labels are tried from the smallest to the largest, which builds a tree from its leaves up.
"""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_detect.ingest.count_tables.count_table import (
    CELLS_AT_ONCE,
    Cells,
    CountTable,
    Dimension,
    Index,
    combined,
    summed,
)
from stream_detect.ingest.count_tables.labels import age_ranges, may_say_total, says_everything
from stream_detect.ingest.count_tables.part_search import fitted_parts
from stream_detect.ingest.count_tables.sum_evidence import Comparison, Hint, Match
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.total_rows import normalize_mark
from stream_detect.model.geography import Region, ancestors

NO_PARENT = -1

_MOST_LARGEST = 5
_MANY_LABELS = 100
_MOST_AGE_RANGES = 200

_Candidate = tuple[Sequence[int] | Index, Hint, float]


@dataclass
class Totals:
    """These are the totals of one dimension.

    Attributes:
        parent: For each label, the smallest total that holds it, or `NO_PARENT`.
        sure: The labels that are totals.
        doubtful: The labels that may be totals.
        known: The labels that are totals in the layout of the file's agency.
    """

    dimension: Dimension
    parent: Index
    sure: dict[int, Match] = field(default_factory=dict)
    doubtful: dict[int, Match] = field(default_factory=dict)
    known: Collection[int] = ()

    def path(self, label: int) -> list[int]:
        """Return the totals that hold a label, from the largest down, and then the label itself."""
        path = [label]
        while self.parent[path[0]] != NO_PARENT:
            path.insert(0, int(self.parent[path[0]]))
        return path

    def is_grand_total(self, label: int) -> bool:
        """Say whether a label is the total of all others."""
        return label in self.sure and np.flatnonzero(self.parent == NO_PARENT).tolist() == [label]


@dataclass(frozen=True)
class TotalSearch:
    """This holds what is known before the counts are examined.

    Attributes:
        known: For each normalized column name, the labels that are totals in the layout of the file's agency.
        exact_only: Whether the counts may be running totals.
    """

    table: CountTable
    regions: Mapping[str, Region]
    known: Mapping[str, Sequence[str]]
    exact_only: bool

    @property
    def dimensions(self) -> list[Dimension]:
        """The dimensions over which counts are added up. Conditions never are."""
        return [each for each in self.table.dimensions[1:] if each.is_key and len(each.labels) > 1]

    def within_contexts(self, dimension: Dimension) -> Totals:
        """Compare each label with the others in the rows that agree in every other dimension."""
        others = [each.index for each in self.dimensions if each is not dimension]
        return _Tree(self, dimension, self.table.sample, combined([self.table.conditions, *others])).grow()

    def across_contexts(self, dimension: Dimension, cells: Cells) -> Totals:
        """Compare each label with the others after all other dimensions have been added up.

        This finds the totals of a table that lists the regions for all ages, and the ages for all regions, but has no
        row for both.
        """
        return _Tree(self, dimension, cells, self.table.conditions).grow()

    def known_labels(self, dimension: Dimension) -> set[int]:
        marks = set(map(normalize_mark, self.known.get(normalize_name(dimension.column), ())))
        return {number for number, label in enumerate(dimension.labels) if marks and normalize_mark(label) in marks}


class _Tree:
    """This builds the `Totals` of one dimension."""

    def __init__(self, search: TotalSearch, dimension: Dimension, cells: Cells, contexts: Index) -> None:
        self._search, self._dimension, labels = search, dimension, dimension.labels
        self._totals = Totals(dimension, np.full(len(labels), NO_PARENT), known=search.known_labels(dimension))
        self._lay_out(cells, contexts)
        self._ages = ranges if len(ranges := age_ranges(dimension)) <= _MOST_AGE_RANGES else {}
        self._hints = dict.fromkeys(np.flatnonzero([may_say_total(label) for label in labels]).tolist(), Hint.LIKELY)
        self._hints |= {number: Hint.NAMED for number, label in enumerate(labels) if says_everything(label)}
        self._families = list(self._described_together())
        self._hints |= dict.fromkeys(self._totals.known, Hint.KNOWN)
        self._below = self._parts_by_label()

    def grow(self) -> Totals:
        """Try each label as a total of smaller ones."""
        if not self._filled.size and not self._totals.known:
            return self._totals
        rows, cases = self._filled.sum(axis=2), np.nansum(self._counts, axis=2)
        self._shares_context = rows > 0
        size = cases.sum(axis=1) / rows.sum(axis=1).clip(1)
        # Of two labels with the same counts, the one that is named like a total, or has parts, is the total.
        rank = np.zeros(len(size))
        rank[[*self._below, *self._hints]] = 1
        size[[label for label, hint in self._hints.items() if hint in (Hint.NAMED, Hint.KNOWN)]] = math.inf
        order = np.lexsort((rank, size))
        self._place = np.argsort(order)
        # The search is slow for many labels, and codes of one length are of one level, or show their levels themselves.
        one_kind = len(order) > _MANY_LABELS and len(set(map(len, self._dimension.labels))) == 1
        fitted = {} if one_kind else fitted_parts(self._counts[order].reshape(len(order), -1))
        self._fitted = {int(order[row]): order[parts] for row, parts in fitted.items()}
        wins = np.bincount((cases / rows.clip(1)).argmax(axis=0), minlength=len(size))
        largest = [label for label in order[::-1].tolist() if 2 * wins[label] > np.count_nonzero(rows[label])]
        self._largest = {*largest[:_MOST_LARGEST], int(order[-1])}
        self._heads = [(int(family[self._place[family].argmax()]), family) for family in self._families]
        tried = {*self._hints, *self._below, *self._fitted, *self._largest, *(head for head, _ in self._heads)}
        for label in sorted(tried, key=self._place.__getitem__):
            self._try(label, self._candidates(label))
        # If all other states have been found, the last is the sum of the counties that are left.
        left = [label for label in order.tolist() if self._totals.path(label) == [label]]
        if self._totals.sure and len(left := [label for label in left if label not in self._totals.sure]) > 2:
            self._try(left[-1], [(left, Hint.NONE, 1)])
        return self._totals

    def _lay_out(self, cells: Cells, contexts: Index) -> None:
        """Arrange the counts by label, context and date, for as many contexts with several labels as fit in memory."""
        index, height, dates = self._dimension.index, len(self._dimension.labels), cells.rows.shape[1]
        pairs = np.unique(contexts * height + index)
        chosen = np.flatnonzero(np.bincount(pairs // height) > 1)
        chosen = chosen[:: math.ceil(len(chosen) * height * dates / CELLS_AT_ONCE) or 1]
        (column := np.full(contexts.max() + 1, -1))[chosen] = np.arange(len(chosen))
        groups = np.flatnonzero(column[contexts] >= 0)
        keys, shape = index[groups] * len(chosen) + column[contexts[groups]], (height, len(chosen), dates)
        self._counts = summed(cells.counts[groups], keys, height * len(chosen)).reshape(shape)
        self._filled = summed(cells.rows[groups], keys, height * len(chosen)).reshape(shape) > 0

    def _described_together(self) -> Iterator[Index]:
        """Yield the sets of labels that share a value in a describing column, such as a state and its counties.

        A label that is alone in being described as `Total` gets that hint.
        """
        index = self._dimension.index
        for other in self._search.table.dimensions:
            if other.is_key:
                continue
            (value := np.zeros(len(self._dimension.labels), dtype=np.intp))[index] = other.index
            if not np.array_equal(value[index], other.index):
                continue
            sizes, known = np.bincount(value), self._search.known_labels(other)
            for label in np.flatnonzero(sizes[value] == 1).tolist():
                if value[label] in known:
                    self._totals.known = {*self._totals.known, label}
                elif says_everything(text := other.labels[value[label]]) or may_say_total(text):
                    self._hints.setdefault(label, Hint.LIKELY)
            yield from (np.flatnonzero(value == each) for each in np.flatnonzero(sizes > 2))

    def _parts_by_label(self) -> dict[int, list[tuple[list[int], Hint]]]:
        """Return the parts that the regions file, ranges of ages or nested codes give to a label."""
        labels, regions = self._dimension.labels, self._search.regions
        numbers = {label: number for number, label in enumerate(labels)}
        listed: dict[int, list[int]] = {}
        for number, label in enumerate(labels if self._dimension.name == "region" else ()):
            for above in filter(numbers.__contains__, ancestors(label, regions)):
                listed.setdefault(numbers[above], []).append(number)
        for number, (first, last) in self._ages.items():
            if held := [n for n, ages in self._ages.items() if first <= ages[0] <= ages[1] <= last and n != number]:
                listed[number] = held
        below = {number: [(parts, Hint.LIKELY)] for number, parts in listed.items()}
        ordered = sorted(numbers)
        for label, number in numbers.items():
            start = label.rstrip("0") if label.endswith("00") else label  # The state 01000 has the county 01001.
            if start and number not in self._ages:
                begin, end = (bisect_left(ordered, start + suffix) for suffix in ("", "\U0010ffff"))
                if end - begin > 1:
                    below.setdefault(number, []).append(([numbers[each] for each in ordered[begin:end]], Hint.CODES))
        return below

    def _candidates(self, label: int) -> Iterator[_Candidate]:
        """Yield the sets of parts to try, each with its hint and the number of sets from which it was picked."""
        hint, everything = self._hints.get(label, Hint.NONE), np.arange(len(self._place))
        if hint in (Hint.NAMED, Hint.KNOWN):
            yield everything, hint, 1
            return
        if hint is Hint.LIKELY or label in self._largest:
            beside = self._shares_context[:, self._shares_context[label]].any(axis=1)
            yield everything[beside], hint if label in self._largest else Hint.NONE, 1
        for parts, nested in self._below.get(label, ()):
            yield parts, nested, 1
        yield from ((family, hint, 1) for head, family in self._heads if head == label)
        if (fitted := self._fitted.get(label)) is not None:
            yield fitted, Hint.NONE, min(math.comb(len(everything), len(fitted)), 10**300)

    def _try(self, label: int, sets: Iterable[_Candidate]) -> None:
        totals = self._totals
        for candidates, hint, choices in sets:
            smaller = np.asarray(candidates)[self._place[candidates] < self._place[label]]
            tops = sorted({totals.path(part)[0] for part in smaller.tolist()}) if totals.sure else smaller.tolist()
            if not tops or self._are_other_ages(label, tops):
                continue
            match = self._compare(label, tops).match(hint, choices, self._search.exact_only)
            if match and match.is_sure:
                totals.parent[tops], totals.sure[label] = label, match
                totals.doubtful.pop(label, None)
                return
            if match:
                totals.doubtful.setdefault(label, match)

    def _are_other_ages(self, label: int, parts: Sequence[int]) -> bool:
        """Say whether the labels themselves rule out a total, as `15-64` is none of `0-14` and `65+`."""
        if label not in self._ages or label in self._hints:
            return False
        first, last = self._ages[label]
        return any(
            not first <= self._ages[part][0] <= self._ages[part][1] <= last for part in parts if part in self._ages
        )

    def _compare(self, label: int, parts: Sequence[int]) -> Comparison:
        counts, filled = self._counts[parts], self._filled[parts]
        for row, part in enumerate(parts):  # Where a subtotal has no row, its own parts stand for it.
            if part in self._totals.sure and not filled[row].all():
                leaves = [each for each in np.flatnonzero(self._totals.parent == part) if each not in self._totals.sure]
                counts[row] = np.where(filled[row], counts[row], self._counts[leaves].sum(axis=0))
                filled[row] |= self._filled[leaves].any(axis=0)
        return Comparison(self._counts[label], self._filled[label], counts, filled.max(axis=0))
