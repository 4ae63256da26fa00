"""Find the columns that date a file's rows: a date, or a year and a week, or a year, a month and a day."""

import re

from stream_detect.ingest.checks.date_patterns import are_weeks_of
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_picker import ColumnPicker
from stream_detect.ingest.layout.dialects import ESSENCE
from stream_detect.ingest.parse.dates import looks_like_a_date
from stream_detect.model.errors import InputError, warn

NAME_THE_DATES = "Name the column of dates with --column date=NAME, or of week numbers with --column week=NAME."

_YEAR_MONTH_DAY = {"year": usual.YEAR, "month": usual.MONTH, "day": usual.DAY}


def take_date_columns(picker: ColumnPicker) -> None:
    """Take the columns of `date` and `report_date`. If the file has only a report date, its cases count on that."""
    columns = picker.columns
    if not columns.keys() & {"week", "day"} - set(picker.settings.strata):
        picker.take("date", usual.DATE)
        _warn_of_empty_dates(picker)
        _take_weeks_of_onset_and_report(picker)
    if "date" not in columns:
        _take_date_parts(picker)
    if not columns.keys() & {"date", "week", "day"}:
        if "report_date" in columns:
            columns["date"] = columns.pop("report_date")
        picker.take("date", (*usual.REPORT_DATE, *usual.LAST_RESORT_DATE))
        if "date" not in columns:
            _take_date_by_word(picker)
    if not ({"date", "week"} & columns.keys() or _YEAR_MONTH_DAY.keys() <= columns.keys()):
        raise InputError(f"{picker.grid.name}: has no column of dates. {NAME_THE_DATES}")
    if picker.layout.dialect is not ESSENCE:
        picker.take("report_date", usual.REPORT_DATE)


def _warn_of_empty_dates(picker: ColumnPicker) -> None:
    """Warn if the preferred column of dates is passed over as empty, since a fuller export would count on it."""
    if "date" in picker.settings.input.columns or picker.layout.dialect.columns.get("date"):
        return
    empty, taken = picker.find(usual.DATE, filled=False), picker.columns.get("date")
    if empty is None or picker.sample.is_filled(empty):
        return
    if taken is None or picker.names[taken] in usual.DATE[usual.DATE.index(picker.names[empty]) + 1 :]:
        warn(
            f"{picker.grid.name}: {picker.quoted([empty])} is empty, so another date is read. An export in which it is "
            "filled would count on it. To count all exports on the same date, give --column date=NAME."
        )


def _take_weeks_of_onset_and_report(picker: ColumnPicker) -> None:
    """Take columns such as `onset_week` and `report_week` as the two dates, if their cells include the year."""

    def dated(names: tuple[str, ...]) -> int | None:
        pos = picker.find(names)
        return pos if pos is not None and any(map(looks_like_a_date, picker.sample.texts(pos))) else None

    if picker.needs("date") and (onset := dated(usual.ONSET_WEEK)) is not None:
        picker.columns["date"] = onset
    is_onset_week = "date" in picker.columns and picker.names[picker.columns["date"]] in usual.ONSET_WEEK
    lacks_report_date = picker.needs("report_date") and picker.find(usual.REPORT_DATE) is None
    if is_onset_week and lacks_report_date and (reported := dated(usual.REPORT_WEEK)) is not None:
        picker.columns["report_date"] = reported


def _take_date_parts(picker: ColumnPicker) -> None:
    reported = picker.columns.get("report_date", picker.find(usual.REPORT_DATE))
    if all(part in picker.columns or picker.find(names) is not None for part, names in _YEAR_MONTH_DAY.items()):
        for part, names in _YEAR_MONTH_DAY.items():
            picker.take(part, names)
    elif reported is None or _has_weeks_of_its_own(picker, reported):
        picker.take("week", (*usual.WEEK, *usual.ONSET_WEEK))
        onset = picker.find(usual.ONSET_WEEK)
        if onset is not None and "week" in picker.columns and "week" not in picker.settings.input.columns:
            warn(
                f"{picker.grid.name}: cases count on {picker.quoted([picker.columns['week']])}, not on "
                f"{picker.quoted([onset])}. Choose with --column week=NAME."
            )
    if "week" in picker.columns:
        picker.take("year", usual.YEAR)
        _take_year_by_word(picker)


def _has_weeks_of_its_own(picker: ColumnPicker, reported: int) -> bool:
    """Say whether the year and week tell more than the report dates in the column `reported` do.

    Weeks that only repeat the report date often come with the calendar year, which is wrong around New Year.
    """
    week, calendar = picker.find(usual.WEEK), picker.settings.calendar
    if calendar.period != "week" or picker.find(usual.YEAR) is None:
        return False
    if week is None or "count" in picker.columns or picker.has_any(*usual.COUNT):
        return True
    return not are_weeks_of(picker.sample.texts(week), picker.sample.texts(reported), calendar)


def _take_year_by_word(picker: ColumnPicker) -> None:
    """Take a column such as `Year of onset`, so that the year in the file's name is not given to other years' weeks."""
    sample = picker.sample
    if not picker.needs("year") or any(re.search(r"\d{4}", cell) for cell in sample.texts(picker.columns["week"])):
        return
    candidates = _named_with(picker, *usual.YEAR_WORDS, *usual.SEASON)
    years = [pos for pos in candidates if any(re.match(r"(19|20)\d\d", cell) for cell in sample.texts(pos))]
    if not years:
        return
    names = picker.quoted(years[:10])
    if len(years) > 1:
        raise InputError(f"{picker.grid.name}: has the years {names}. Choose one with --column year=NAME.")
    if not sample.is_numeric(years[0]) or picker.words(years[0]).intersection(usual.SEASON):
        raise InputError(f"{picker.grid.name}: {names} does not say in which year a week is. Add a column 'year'.")
    picker.columns["year"] = years[0]


def _take_date_by_word(picker: ColumnPicker) -> None:
    """Take a column such as `Swab date`, if it is the only one with a word for "date" in its name."""
    dates = _named_with(picker, *usual.DATE_WORDS)
    if len(dates) > 1:
        names = picker.quoted(dates[:10])
        raise InputError(f"{picker.grid.name}: has the dates {names}. Choose one with --column date=NAME.")
    if dates and picker.needs("date"):
        picker.columns["date"] = dates[0]


def _named_with(picker: ColumnPicker, *words: str) -> list[int]:
    """Return the free columns whose names have one of the words, except dates of birth, export and the like."""
    named = (pos for pos in picker.free() if picker.words(pos).intersection(words))
    return [pos for pos in named if picker.words(pos).isdisjoint(usual.NOT_THE_CASES_DATE)]
