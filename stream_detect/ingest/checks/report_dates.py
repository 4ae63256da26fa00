"""Check that the files' report dates can be trusted to show the reporting delay, as a nowcast needs."""

import datetime as dt
from collections import Counter
from collections.abc import Sequence

from stream_detect.ingest.checks.coverage import RowsByDay
from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, warn
from stream_detect.monitor.counts.date_outliers import end_of_history

_UNDATED_SHARE = 0.05


def checked_last_report_day(tables: Sequence[ReportRows], calendar: Calendar) -> int:
    """Return the last report day, ignoring a lone one that comes long after the others and is probably mistyped.

    Raise `InputError` if there are no report dates, or if they seem to be swapped with the cases' dates.
    """
    names, rows = ", ".join(table.name for table in tables[:3]), sum(sum(table.days.values()) for table in tables)
    if (undated := sum(table.no_report_date for table in tables)) >= rows:
        raise InputError(f"{names}: no column of report dates was found. Name it with --column report_date=NAME.")
    by_day, early = RowsByDay(), 0
    for batch in (spilled.load() for table in tables for spilled in table.batches):
        day = batch["day"].to_numpy()
        reported = batch["report_day"].to_numpy() if "report_day" in batch.schema.names else day
        by_day.add(reported)
        early += int((reported < day).sum())
    if 2 * early > rows - undated:
        raise InputError(
            f"{names}: most report dates are before their case's date. If the two are swapped, give "
            "--column date=NAME --column report_date=NAME."
        )
    if undated > _UNDATED_SHARE * rows:
        warn(f"{undated / rows:.0%} of rows have no report date and count as reported at once, so estimates may be low")

    days = by_day.totals()
    periods: Counter[int] = Counter()
    for day, number in days.items():
        periods[calendar.period_of(day)] += number
    end = end_of_history(periods, calendar)
    last = max(day for day in days if calendar.period_of(day) <= end)
    if last < max(days):
        warn(
            f"the report date {dt.date.fromordinal(max(days))} stands alone, like a mistyped date, so the reports are "
            f"taken to end on {dt.date.fromordinal(last)}"
        )
    return last
