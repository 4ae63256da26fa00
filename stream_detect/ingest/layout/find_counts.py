"""Find the column of counts, which makes the difference between a count table and a case list."""

import re
from collections.abc import Iterable, Sequence

from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_picker import ColumnPicker
from stream_detect.ingest.layout.dialects import ESSENCE
from stream_detect.ingest.layout.shares import refuse_shares_without_counts
from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.ingest.table import MISSING_MARKS, snake_case
from stream_detect.model.errors import InputError, quote, warn

_MIN_TABLE_DATES = 8  # With fewer dates, a case list may have one row a date by chance.


def take_count_column(picker: ColumnPicker) -> None:
    """Take the column with a usual name for counts. Refuse a name that repeats, as under a header of two rows."""
    picker.take("count", () if picker.layout.dialect is ESSENCE else usual.COUNT)
    names = [snake_case(name) for name in picker.grid.names]
    if (pos := picker.columns.get("count")) is not None and names.count(names[pos]) > 1:
        raise InputError(
            f"{picker.grid.name}: has more than one column {picker.quoted([pos])}. "
            "If each is a region's, head it with that region's name alone, and delete the other columns."
        )


def guess_count_column(picker: ColumnPicker) -> None:
    """Where no column has a usual name for counts, take one that clearly holds them, or warn of one that may."""
    if not picker.needs("count") or picker.layout.dialect is ESSENCE:
        return
    names, sample = picker.names, picker.sample
    free = [pos for pos in picker.free() if names[pos] not in (*usual.DATE_PART_NAMES, *usual.AGE, *usual.REGION)]
    numeric = [pos for pos in free if sample.is_numeric(pos) and not sample.holds_row_numbers(pos)]
    # Such a name settles it, even if this export has no values in it, or they happen to be 1, 2, 3 and so on.
    by_name = [pos for pos in free if pos not in numeric and _is_named_like_counts(picker, pos)]
    if not picker.has_any(*usual.PERSONAL, *usual.AGE):
        numeric = sorted([*numeric, *(pos for pos in by_name if sample.is_numeric(pos, or_empty=True))])
    with_shares, numeric = numeric, [pos for pos in numeric if not usual.names_a_share(picker.grid.names[pos])]
    has_people, has_ages = picker.has_any(*usual.PERSONAL), picker.has_any(*usual.AGE)
    possible = [pos for pos in numeric if names[pos] in usual.MAYBE_COUNT]
    with_count_word = [pos for pos in numeric if picker.words(pos).intersection(usual.COUNT_WORDS)]
    likely = [pos for pos in with_count_word if picker.words(pos).issubset(usual.WORDS_BESIDE_A_COUNT)]
    likely = likely or [pos for pos in possible if names[pos] in usual.LIKELY_COUNT]
    if not likely and not has_ages and all(pos in possible or names[pos] in usual.NOT_A_REGION for pos in numeric):
        likely = possible

    if not likely and "id" not in picker.columns:
        refuse_shares_without_counts(picker, with_shares)
    if "id" in picker.columns:
        _warn_of_unread_counts(picker, list(filter(sample.is_ever_above_one, likely))[:1])
    elif not has_people and len(likely) == 1:
        picker.columns["count"] = likely[0]
    elif has_people or has_ages:
        suspects = likely or with_count_word or possible or [pos for pos in numeric if _may_count_people(picker, pos)]
        _warn_of_unread_counts(picker, suspects)
    elif numeric == picker.free() and len(numeric) == 1 and _is_shaped_like_counts(picker, numeric[0]):
        picker.columns["count"] = numeric[0]
        warn(f"{picker.grid.name}: {picker.quoted(numeric)} is read as counts. If it is not, give --column count=")
    else:
        suspects = likely or with_count_word or sorted(numeric, key=sample.is_ever_above_one, reverse=True)
        _warn_of_unread_counts(picker, suspects)


def note_other_counts(picker: ColumnPicker) -> None:
    """Record the unread columns that could also be the count, and warn if one has as usual a name for it."""
    if "count" not in picker.columns or "count" in picker.settings.input.columns:
        return
    names, free = picker.names, [pos for pos in picker.free() if not usual.names_a_share(picker.grid.names[pos])]
    named = [pos for pos in free if names[pos] in usual.COUNT or picker.words(pos).intersection(usual.COUNT_WORDS)]
    others = picker.layout.alternatives["count"] = list(filter(picker.sample.is_numeric, named))
    for pos in others:
        as_usual = names[pos] in usual.COUNT or _is_named_like_counts(picker, pos)
        differs = as_usual and picker.sample.texts(pos) != picker.sample.texts(picker.columns["count"])
        if differs and names[pos] not in usual.ALL_SEEN:
            advice = quote(f"count={picker.grid.names[pos]}")
            warn(
                f"{picker.grid.name}: both {picker.quoted([picker.columns['count']])} and {picker.quoted([pos])} could "
                f"be the count. The first is read. Choose with --column, as in --column {advice}."
            )
            return


def _is_named_like_counts(picker: ColumnPicker, pos: int) -> bool:
    """Say whether a column is called `value`, `weekly cases` or the like. A column `n` may number the rows."""
    words = picker.words(pos)
    plain = not words.isdisjoint(usual.COUNT_WORDS) and words.issubset(usual.WORDS_BESIDE_A_COUNT)
    return plain or (picker.names[pos] in usual.LIKELY_COUNT and picker.names[pos] != "n")


def _warn_of_unread_counts(picker: ColumnPicker, suspects: Sequence[int]) -> None:
    if suspects:
        name = picker.grid.names[suspects[0]]
        advice = f"If {quote(name)} holds counts, give --column {quote(f'count={name}')}."
        if len(suspects) > 1:
            advice += f" There are also numbers in {shortened_list([picker.quoted([pos]) for pos in suspects[1:]], 8)}."
        if len(suspects) > 1 and "region" not in picker.columns:
            advice += ' If each column is a region, set input.layout = "wide".'
        warn(f"{picker.grid.name}: each row counts as one case. {advice}")


def _may_count_people(picker: ColumnPicker, pos: int) -> bool:
    """Say whether numbers may be counts although the file has ages, names or postcodes, as a case list does.

    They may if the column's name says so, or if the same ages or postcodes come back on most dates.
    """
    names, sample = picker.names, picker.sample
    if names[pos] in (*usual.PERSONAL, *usual.NOT_A_REGION) or not sample.is_ever_above_one(pos):
        return False
    personal = [other for other, name in enumerate(names) if name in (*usual.PERSONAL, *usual.AGE)]
    dates = sample.count_distinct([picker.layout.date_pos])
    rows = sample.count_distinct({*personal, *picker.columns.values()})
    return names[pos] in usual.COUNT_OR_FLAG or (dates > 2 and rows >= 0.8 * dates * sample.count_distinct(personal))


def _is_shaped_like_counts(picker: ColumnPicker, pos: int) -> bool:
    """Say whether a column holds whole numbers, in one row for each series and date, with few such rows missing."""

    def combinations(fields: Iterable[str]) -> int:
        return picker.sample.count_distinct(picker.columns[name] for name in fields) or 1

    date_fields = picker.columns.keys() & {"date", "report_date", *usual.DATE_PARTS}
    cells, dates = picker.sample.texts(pos), combinations(date_fields)
    series = combinations(picker.columns.keys() - date_fields)
    whole = all(re.fullmatch(r"\d{1,6}(\.0)?", cell) for cell in set(cells) - MISSING_MARKS)
    regular = combinations(picker.columns) == len(cells) >= 0.8 * (dates * series) and dates >= _MIN_TABLE_DATES
    return whole and regular and picker.names[pos] not in usual.NOT_A_REGION
