"""Test that the file of verdicts gives back what was written, even after a spreadsheet, or says what is wrong."""

import csv
import datetime as dt
import io
import re

import pytest

from stream_detect.ingest.verdicts_file import read_verdicts_file, verdict_lines
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError
from stream_detect.model.responses.verdicts import DatedVerdict, ExcessCases, VerdictHistory
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.monitor import SeriesSettings, Settings

WEEKLY = Settings(series=SeriesSettings(strata=("age",)))
DAILY = Settings(calendar=Calendar(period="day"), series=WEEKLY.series)
NOW = dt.datetime(2024, 3, 13, 9, 30, 5, 17, tzinfo=dt.UTC)
ID = "0123456789e12345"


def history(settings, series=SeriesKey("measles", "01001", ("5-14",))):  # noqa: B008
    period = settings.calendar.period_holding(dt.date(2024, 3, 4))
    verdicts = [DatedVerdict("outbreak", NOW, period + 1, series, period)]
    excess = [ExcessCases(ID, series, period + n, 1200 + n, period + n + 1) for n in range(2)]
    return VerdictHistory(ID, series.condition, verdicts, excess, period + 5)


def text_of(histories, settings=WEEKLY):
    return "".join(verdict_lines(histories, settings))


@pytest.fixture
def read(tmp_path):
    def read(text, settings=WEEKLY, encoding="utf-8"):
        (tmp_path / "verdicts.csv").write_bytes(text.encode(encoding))
        return read_verdicts_file(tmp_path / "verdicts.csv", settings)

    return read


@pytest.mark.parametrize("settings", [WEEKLY, DAILY])
@pytest.mark.parametrize("code", ["Köln", "=cmd()", "-x", "'s-Hertogenbosch", 'a;b,"c"', "NA", "TRUE", "1e5", "*"])
def test_any_code_comes_back_and_no_cell_is_a_formula_a_number_or_a_date_to_a_spreadsheet(read, settings, code):
    histories = [history(settings, SeriesKey("measles", code, (code,)))]
    text = text_of(histories, settings)
    assert read(text, settings) == histories
    for row in csv.DictReader(io.StringIO(text.lstrip("\ufeff"))):
        for name in row.keys() - {"cases", "given_at"}:
            assert not re.match(r"[=+@-]|TRUE|\d(?!\d\d\d-W)", row[name])


def test_a_file_that_a_spreadsheet_has_sorted_and_saved_gives_the_same(read):
    histories = [history(WEEKLY, SeriesKey("Röteln", "01001", ("5-14",)))]
    header, *rows = text_of(histories).lstrip("\ufeff").replace(",", ";").splitlines()
    assert read("\r\n".join([header, *reversed(rows), ";" * 10]), encoding="utf-16") == histories


def test_a_monitor_without_verdicts_gives_a_file_that_can_be_read(read):
    assert read(text_of([])) == []


def test_a_row_that_takes_the_verdict_back_ends_its_excess(read):
    (found,) = read(text_of([history(WEEKLY)]) + f"{ID},reopened,measles,*,*,2024-W10,,2024-W12,,2024-03-20,\n")
    assert [(each.cases, each.last_close - each.first_close) for each in found.excess] == [(1200, 0)]
    assert read(text_of([history(WEEKLY)]).replace("outbreak", "false_alarm"))[0].excess == []


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("first_close", "from", "no header row names a column 'first_close'"),
        ("stratum_age", "stratum_sex", "has the column 'stratum_sex', but series.strata has no such stratum"),
        ("stratum_age", "age", "has no column 'stratum_age', which series.strata calls for"),
        ("outbreak", "outbrake", "row 2: type 'outbrake' is not known; did you mean 'outbreak'?"),
        (",1200,", ",1.5,", "row 3: cases '1.5' is not a whole number"),
        (",1200,", ",,", "row 3: an excess needs a number of cases above 0"),
        ("1200,2024-W11", "1200,2024-W10", "row 3: first_close must be after period"),
        ("1200,2024-W11,", "1200,2024-W11,2024-W09", "row 3: last_close is before first_close"),
        ("2024-W11,1201", "2024-W10,1201", "row 4: .* already has an excess for this series and period in row 3"),
        ("2024-W11,1201", "2024-03-12,1201", "row 4: period '2024-03-12' is not a week or the first day of one"),
        ("2024-W11,1201", "2024-W54,1201", "row 4: period '2024-W54' is not a week that exists"),
        (NOW.isoformat(), "", "row 2: a verdict needs given_at"),
        (NOW.isoformat(), "soon", "row 2: given_at 'soon'"),
        (f"{ID},outbreak", "other,outbreak", "row 3: .* has excess, but no row with a verdict"),
        ("outbreak,measles", "outbreak,mumps", "row 3: .* has the condition 'mumps' in row 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_row_and_the_cause(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(text_of([history(WEEKLY)]).replace(old, new))


def test_a_weekly_file_is_refused_by_a_daily_monitor(read):
    with pytest.raises(InputError, match="is a week, but the monitor counts by day"):
        read(text_of([history(WEEKLY)]), DAILY)
