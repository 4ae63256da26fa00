"""Options choose rows and marks, a header always gives the same columns, and the calendar is checked."""

import datetime as dt

import pytest

from stream_detect import InputError
from tests.support.files import published, written
from tests.support.tables import long_table, mondays, read, wide_table

CDC = {"calendar": {"weeks": "cdc"}}
CASES = "date,county,status\n2024-01-01,A,confirmed\n2024-01-01,B,probable\n2024-01-02,B,discarded\n"
SHARES = [1.27, 2.69, 2.53, 1.51, 1.99, 1.9, 2.3, 2.58, 1.19]


def test_where_keeps_the_rows_with_any_of_the_values_in_each_column(tmp_path):
    statuses = {"status": ["confirmed", "Probable"]}
    assert read(tmp_path, CASES, input={"where": statuses}) == ({"A": 1, "B": 1}, "")
    assert read(tmp_path, CASES, input={"where": statuses | {"region": "B"}}) == ({"B": 1}, "")
    assert "no row has status 'sure'" in read(tmp_path, CASES, input={"where": {"status": ["sure", "probable"]}})[1]
    assert read(tmp_path, wide_table({"A": [1], "B": [2]}), input={"where": {"region": "B"}}) == ({"B": 2}, "")


@pytest.mark.parametrize(
    ("where", "cause"), [({"status": "sure"}, "holds 'confirmed', 'disc"), ({"staus": "x"}, "did you mean 'status'")]
)
def test_a_choice_that_fits_nothing_is_refused(tmp_path, where, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, CASES, input={"where": where})


def test_two_choices_from_one_case_list_have_different_ids(tmp_path):
    path = written(tmp_path, CASES)
    ids = {published(path, input={"where": {"county": county}})[0]["id"] for county in "AB"}
    assert len(ids) == 2


def test_a_mark_for_no_value_is_named_by_the_error_and_is_never_a_zero(tmp_path):
    content = long_table("region,cases", {"North": [10], "Isle": ["X"], "X": [2]})
    with pytest.raises(InputError, match="give --missing X"):
        read(tmp_path, content)
    counts, _ = read(tmp_path, content, input={"missing": "X", "empty_count": "zero"})
    assert counts == {"North": 10, "Isle": None, "unknown": 2}


@pytest.mark.parametrize("row", ["#REF!,A,1", "1,#VALUE!,1", "1,A,#DIV/0!"])
def test_an_error_cell_makes_a_bad_row(tmp_path, row):
    with pytest.raises(InputError, match=r"row 2: .* is a spreadsheet's error$"):
        read(tmp_path, f"date,id,region,count\n2024-01-01,{row}\n")


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (wide_table({"percent_visits": SHARES}), {}),
        (wide_table({"percent_visits": SHARES}), {"count": "percent_visits"}),
        (wide_table({"ili": SHARES}), {}),
        (wide_table({"North": SHARES, "South": SHARES}), {}),
        (long_table("region,value", {"A": [f"{share}%" for share in SHARES]}), {}),
        (long_table("region,incidence", {"A": SHARES, "B": SHARES}), {}),
    ],
)
def test_shares_are_refused_once_with_what_is_needed(tmp_path, content, columns):
    with pytest.raises(InputError, match=r"^[^\n]*shares.*a count and a denominator.*--column denominator=[^\n]*$"):
        read(tmp_path, content, input={"columns": columns})


def test_a_case_list_may_have_a_rate_or_a_fraction(tmp_path):
    content = "date,heart_rate,temperature,county\n" + "".join(f"2024-01-0{day},80,38.5,A\n" for day in "1125")
    assert read(tmp_path, content)[0] == {"A": 4}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [(["S1,D12"] * 3, {"D12": 3}), (["S1,D12", "S2,NA"], {"D12": 1, "unknown": 1}), (["S1,NA"], {"unknown": 1})],
)
def test_the_finest_listed_level_is_the_region_whatever_the_rows_hold(tmp_path, rows, expected):
    written(tmp_path, "region,parent\nS1,\nS2,\nD11,S1\nD12,S1\nD21,S2\n", "regions.csv")
    content = "date,county_id,community_id\n" + "".join(f"2024-03-04,{row}\n" for row in rows)
    assert read(tmp_path, content, series={"regions": "regions.csv"})[0] == expected


DOUBTFUL = {
    "2 of 2 rows have no region in 'county'": "date,county,state\n2024-01-01,,A\n2024-01-01,,B\n",
    "--column 'region=reporting county'": "date,county,reporting county\n"
    + "".join(f"2024-01-01,{pair}\n" for pair in ("A,A", "A,B", "B,B")),
    "--column 'count=new_cases'": "date,cases,new_cases\n2024-01-01,30,3\n",
    "'onset date' is empty": "onset date,report date\n,2024-01-01\n",
    "not on 'onset week'": "year,onset week,report week\n2024,1,2\n",
}


@pytest.mark.parametrize(("advice", "content"), DOUBTFUL.items(), ids=DOUBTFUL)
def test_a_doubtful_choice_of_column_is_pointed_out(tmp_path, advice, content):
    assert advice in read(tmp_path, content)[1]


@pytest.mark.filterwarnings("ignore:.*after their period")
def test_weeks_of_onset_and_of_report_are_the_two_dates(tmp_path):
    (report,) = published(written(tmp_path, "onset_week,report_week\n2023-01-02,2023-01-16\n"))
    assert (report["date"], report["report_date"]) == ("2023-01-02", "2023-01-16")


def test_a_week_53_of_the_other_system_names_that_system(tmp_path):
    content = "YEAR,WEEK,cases\n2025,52,10\n2025,53,10\n2026,1,10\n"
    with pytest.raises(InputError, match=r'set calendar.weeks = "cdc"\.$'):
        read(tmp_path, content)
    assert read(tmp_path, content, by=["period"], **CDC)[0] == {"2025-W52": 10, "2025-W53": 10, "2026-W01": 10}


def dated(name, first):
    return "\n".join([f"{name},cases", *(f"{date},5" for date in mondays(6, dt.date(2024, 1, first)))])


CALENDARS = {
    "Sundays": (dated("date", 7), "cdc"),
    "weeks that end on Saturdays": (dated("week ending", 6), "cdc"),
    "weeks that end on Sundays": (dated("week ending", 7), "iso"),
    "Mondays": (dated("week start", 1), "iso"),
    "week numbers beside dates": ("date,week,cases\n2024-03-03,10,1\n2024-03-04,10,1\n", "cdc"),
    "no week 53 of 2015": (
        "year,week,cases\n" + "".join(f"{2015 + (week < 20)},{week},5\n" for week in (*range(45, 53), *range(1, 9))),
        "cdc",
    ),
}


@pytest.mark.parametrize(("content", "weeks"), CALENDARS.values(), ids=CALENDARS)
def test_dates_of_the_other_system_of_weeks_are_pointed_out(tmp_path, content, weeks):
    other = "iso" if weeks == "cdc" else "cdc"
    assert f'calendar.weeks = "{weeks}"' in read(tmp_path, content, calendar={"weeks": other})[1]
    assert read(tmp_path, content, calendar={"weeks": weeks})[1] == ""
