"""Say which totals were found in a table, and warn of rows that are still added up although they may overlap."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from stream_detect.ingest.count_tables.count_once import RowChoice
from stream_detect.ingest.count_tables.count_table import CountTable, Dimension, combined, summed
from stream_detect.ingest.count_tables.find_totals import Totals
from stream_detect.ingest.count_tables.labels import age_ranges, is_a_sex
from stream_detect.ingest.count_tables.sum_evidence import are_the_same_cases
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.model.errors import quote, warn

_MOST_LABELS = 30
_OPTIONS_SHOWN = 3
_MOST_SHARE = 1.1  # Parts that add up to more than this share of their total overlap each other.
_MIN_REPEATED_COUNTS = 5
_OPT_OUT = "input.find_totals = false"


def option(flag: str, dimension: Dimension, label: int) -> str:
    """Return an option that names a label, such as `--total 'region=All'`."""
    return f"{flag} {quote(f'{dimension.name}={dimension.labels[label]}')}"


def warn_of_totals(file: str, totals: Totals, choice: RowChoice) -> None:
    """Say what was done with a dimension's totals, unless the agency's layout has them or no row was left out."""
    dimension, size = totals.dimension, len(totals.parent)
    kept, left_out = (np.bincount(dimension.index, rows, size) for rows in (choice.kept, choice.left_out))
    found = sorted(totals.sure.keys() - set(totals.known), key=lambda label: (len(totals.path(label)), label))
    stay, parts_left_out = [each for each in totals.sure if kept[each]], np.delete(left_out, list(totals.sure)).any()
    if dimension.is_read and dimension.name != "region" and stay and parts_left_out:
        warn(
            f"{file}: some rows have only the total {quote(dimension.labels[stay[0]])} for {dimension.name}, and the "
            "rows that split it overlap them. Those are left out. To read them instead, give "
            f"{option('--total', dimension, stay[0])}."
        )
        return
    if not found or not left_out.any():
        return
    options = " ".join(option("--total", dimension, label) for label in found[:_OPTIONS_SHOWN])
    options += " and so on" if len(found) > _OPTIONS_SHOWN else ""
    share = totals.sure[found[0]].share
    short = f" The parts add up to {share:.1%} of {quote(dimension.labels[found[0]])}." if share < 0.9995 else ""
    if kept[found].any() and not dimension.is_read:
        done, advice = "so each case is counted once, from the totals where they are given", "To count the parts"
    elif kept[found].any():
        done, advice = "so they are read only where their parts are not given", "To leave them all out"
    else:
        done, advice = "and are left out", f"If that is wrong, set {_OPT_OUT}. If it is right"
    warn(f"{file}: {_rows_with(dimension, found)} are totals of others, {done}.{short} {advice}, give {options}.")
    if share > _MOST_SHARE and kept.sum() > kept[found].sum() and not kept[found].any():
        warn(
            f"{file}: the other values of {dimension.name} add up to {share:.1f} times "
            f"{quote(dimension.labels[found[0]])}, so some of them are totals too and their cases count twice. Name "
            f"them with --total, choose one level with --where, or give {option('--where', dimension, found[0])}."
        )


def warn_of_possible_totals(file: str, totals: Totals) -> None:
    """Warn of labels whose counts suggest a total without proving it. Their rows are added up like any others."""
    # A label is no total if it is needed to make up a larger total.
    fitting = {label for label, match in totals.sure.items() if not match.share > _MOST_SHARE}
    if doubtful := [label for label in totals.doubtful if totals.parent[label] not in fitting][-_OPTIONS_SHOWN:]:
        options = " ".join(option("--total", totals.dimension, label) for label in doubtful)
        warn(
            f"{file}: {_rows_with(totals.dimension, doubtful)} look like totals of others, whose cases then count "
            f"twice. If they are not, set {_OPT_OUT}. If they are, give {options}."
        )


def warn_of_other_overlaps(table: CountTable, has_report_dates: bool) -> None:
    """Warn of the first sign that rows of the table, as it now stands, hold the same cases although none is a total."""
    for problem in _other_overlaps(table, has_report_dates):
        warn(f"{table.name}: {problem} If they do not overlap, set {_OPT_OUT}.")
        return


def _other_overlaps(table: CountTable, has_report_dates: bool) -> Iterator[str]:
    for dimension in table.dimensions[1:]:
        if 1 < len(dimension.labels) <= _MOST_LABELS and (not dimension.is_read or dimension.name != "source"):
            yield from _overlapping_labels(table, dimension)
    if not has_report_dates and _repeats_rows(table):
        yield (
            "rows of the same series and date repeat the same count, and are added up. If they are copies, remove "
            "them, or choose one with --where."
        )


def _overlapping_labels(table: CountTable, dimension: Dimension) -> Iterator[str]:
    labels, ages = dimension.labels, age_ranges(dimension)
    sexes = [number for number, label in enumerate(labels) if is_a_sex(label)]
    if dimension.is_read and not ages:
        return
    conditions = table.conditions.max() + 1
    keys = dimension.index * conditions + table.conditions
    counts = summed(np.nan_to_num(table.sample.counts), keys, len(labels) * conditions).reshape(len(labels), -1)
    for one, other in combinations(np.flatnonzero(counts.any(axis=1)).tolist(), 2):
        rows = _rows_with(dimension, [one, other])
        if one in ages and other in ages:
            if max(ages[one][0], ages[other][0]) < min(ages[one][1], ages[other][1]) and _meet(
                table, dimension, one, other
            ):
                leave_out = option("--total", dimension, max(one, other, key=lambda each: counts[each].sum()))
                yield f"{rows} overlap in age, and are added up. Leave out one of them, as with {leave_out}."
        elif {one, other} & ages.keys() and {one, other} & set(sexes):
            if len(ages) > 1 and len(sexes) > 1 and _meet(table, dimension, one, other):
                choose = " ".join(option("--where", dimension, sex) for sex in sexes)
                yield f"{rows} split the same cases in two ways, and are added up. Choose one way, as with {choose}."
        elif not (dimension.is_read or {one, other} <= set(sexes)) and are_the_same_cases(counts[one], counts[other]):
            choose = option("--where", dimension, one)
            yield f"{rows} seem to hold the same cases, and are added up. Choose one, as with {choose}."


def _meet(table: CountTable, dimension: Dimension, *labels: int) -> bool:
    """Say whether some labels all have rows on one date that agree in every other dimension."""
    context = combined([each.index for each in table.dimensions if each.is_key and each is not dimension])
    groups = (dimension.index == label for label in labels)
    filled = [summed(table.sample.rows[each], context[each], context.max() + 1) > 0 for each in groups]
    return bool(np.all(filled, axis=0).any())


def _repeats_rows(table: CountTable) -> bool:
    """Say whether the rows that share a group and a date nearly always have equal counts, of many different sizes."""
    counts, rows = table.sample
    shared = (rows > 1) & (counts > rows)
    if np.count_nonzero(shared) < _MIN_REPEATED_COUNTS or (counts[shared] % rows[shared] == 0).mean() < 0.9:
        return False
    equal = table.cells(table.sample_days, power=2).counts[shared] * rows[shared] == counts[shared] ** 2
    return bool(equal.mean() >= 0.9 and len(np.unique((counts[shared] / rows[shared])[equal])) >= _MIN_REPEATED_COUNTS)


def _rows_with(dimension: Dimension, labels: list[int]) -> str:
    listed = shortened_list([quote(dimension.labels[label]) for label in labels], 5)
    return f"the rows with {dimension.name} {listed}" if dimension.column else f"the counts under {listed}"
