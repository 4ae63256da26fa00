"""A file that may not mean what it seems to gets a warning, and a clean file that resembles it gets none."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from stream_detect import InputError, InputWarning, detect
from tests.support.files import counted, written

pytestmark = pytest.mark.filterwarnings("error::stream_detect.InputWarning", "ignore:nothing was assessed")

DAYS = ["2024-01-02", "2024-01-03", "2024-01-15", "2024-01-19", "2024-02-11", "2024-02-14", "2024-03-01"]


def table(header, rows):
    return "\n".join([header, *rows, ""])


def weekly(year, weeks=range(1, 53)):
    return table("week,count", (f"{year}-W{week:02d},5" for week in weeks))


DOUBTFUL = {
    "--total 'region=England'": "date,A,B,England\n2024-03-04,10,20,30\n2024-03-11,30,40,70\n",
    "--total 'sex=Persons'": "date,sex,cases\n2024-03-04,M,1\n2024-03-04,F,2\n2024-03-04,Persons,3\n",
    "--total 'region=NULL'": table(
        "date,region,n", (f"{day},{row}" for day in DAYS for row in ("A,1", "B,2", "NULL,3"))
    ),
    "--total 'region=US'": table(
        "date,region,n", (f"{day},{row}" for day in DAYS for row in ("a,1", "A,1", "b,2", "B,2", "US,3"))
    ).replace(",a,", ",x,").replace(",b,", ",y,"),
    "--column 'count=Weekly cases'": "ID,date,Weekly cases\n1,2024-03-10,10\n2,2024-03-17,20\n",
    "--column 'count=admissions'": "date,zip,admissions\n2024-03-04,10001,10\n2024-03-04,10002,20\n",
    "--column 'count=ili'": table("date,age,ili", (f"{day},{age},7" for day in DAYS for age in ("0-4", "5+"))),
    "--column 'count=Days ill'": table("date,Sex,Travel,Days ill", (f"{day},F,1,4" for day in DAYS)),
    'input.layout = "long"': table("date,Ct,Days ill", (f"{day},30,4" for day in DAYS)),
    "rounded by a spreadsheet": "id,date\n2.02403E+11,2024-03-04\n2.02403E+11,2024-03-04\n",
    "month is taken to come first": "A,3,04/03/2024\nA,2,11/03/2024\n",
    "one date a month": table("date,count", (f"2024-{month:02d}-01,9" for month in range(1, 7))),
}  # fmt: skip
CLEAN = {
    "a sum by chance": "date,A,B,C\n2024-03-04,1,2,3\n2024-03-11,2,0,2\n",
    "two regions alike": table("date,region,count", (f"{day},{region},50" for day in DAYS for region in "AB")),
    "a rare disease": weekly(2024, [1, 2, 3, 20, 21, 40, 52]),
    "a line list with gaps": table("id,date,age,weight", (f"{at},{day},{at}0,70" for at, day in enumerate(DAYS))),
    "a line list with flags": table("date,age,confirmed", (f"{day},{at}0,1" for at, day in enumerate(DAYS))),
    "a wide table with gaps": table("week,A,B", (f"2024-W{week:02d},1,2" for week in (1, 2, 5, 9, 20, 22, 40))),
    "a pivot table by day": table("date,A,B,Total", (f"{day},1,0,1" for day in DAYS)),
}


@pytest.mark.parametrize(("advice", "content"), DOUBTFUL.items(), ids=DOUBTFUL)
def test_a_doubtful_file_gets_a_warning_that_says_what_to_do(tmp_path, advice, content):
    with pytest.warns(InputWarning, match=advice):
        counted(written(tmp_path, content))


@pytest.mark.parametrize("content", CLEAN.values(), ids=CLEAN)
def test_a_clean_file_gets_no_warning(tmp_path, content):
    assert counted(written(tmp_path, content))


def test_random_tables_are_not_taken_to_hold_totals(tmp_path):
    random = np.random.default_rng(1)
    for mean in np.tile([0.1, 1, 10], 20):
        counts = random.poisson([mean, mean, 2 * mean], (10, 3))
        rows = (f"2024-W{week:02d},{a},{b},{c}" for week, (a, b, c) in enumerate(counts, 1))
        assert sum(counted(written(tmp_path, table("week,A,B,C", rows))).values()) == counts.sum()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("flu_2023-24.csv", "has no year"), ("export_2025-01-15.csv", "has no year"), ("flu_2023.csv", "a new year")],
)
def test_the_year_in_a_file_name_is_not_given_to_weeks_of_another_year(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        counted(written(tmp_path, "week,cases\n51,1\n52,1\n1,1\n", name))


def test_a_table_may_have_one_column_for_each_week_number(tmp_path):
    path = written(tmp_path, "region,year,Week 1,Week 2\nA,2023,1,2\nA,2024,3,0\n")
    assert counted(path, by=["period"]) == {"2023-W01": 1, "2023-W02": 2, "2024-W01": 3}


def test_a_forgotten_year_is_named(tmp_path):
    with pytest.warns(InputWarning, match="no file has a report from 2019-W01 to 2019-W52"):
        counted(*(written(tmp_path, weekly(year), f"flu_{year}.csv") for year in (2018, 2020)))


def test_weekly_counts_in_a_daily_monitor_are_pointed_out(tmp_path):
    rows = (f"{dt.date(2024, 1, 1) + dt.timedelta(weeks=week)},9" for week in range(8))
    with pytest.warns(InputWarning, match="one date a week"):
        counted(written(tmp_path, table("date,count", rows)), calendar={"period": "day"})


def test_exports_that_overlap_are_told_from_two_laboratories_lists(tmp_path):
    def lists(*days):
        return [written(tmp_path, table("date", each), f"flu_{2020 + at}.csv") for at, each in enumerate(days)]

    with pytest.warns(InputWarning, match="same cases from 2024-01-15 to 2024-02-11"):
        counted(*lists(DAYS[:5], DAYS[2:]))
    assert sum(counted(*lists(DAYS[::2], DAYS[1::2])).values()) == len(DAYS)


def test_seasons_are_one_condition_and_names_that_split_one_are_pointed_out(tmp_path):
    def conditions(*stems):
        paths = (written(tmp_path, f"date\n{day}\n", f"{stem}.csv") for stem, day in zip(stems, DAYS, strict=False))
        return set(counted(*paths, by=["condition"]))

    assert conditions("flu_2021-22", "flu_2022-23", "type_1", "type_2") == {"flu", "type_1", "type_2"}
    with pytest.warns(InputWarning, match=r"'flu' and 'flu \(1\)' two conditions"):
        conditions("flu_2020", "flu_2021 (1)")


def test_dates_that_a_spreadsheet_has_half_swapped_are_pointed_out():
    with pytest.warns(InputWarning, match="swapped day and month"):
        detect(pd.DataFrame({"date": [dt.date(2024, 5, 3), "14/03/2024"]}))


def test_a_series_and_typed_decimals_are_counts():
    dates = pd.to_datetime(["2024-03-04", "2024-03-11"])
    for reports in pd.Series([3, 4], dates), pd.DataFrame({"date": dates, "n": [Decimal("3.000"), Decimal("4.000")]}):
        assert detect(reports).query("method == 'cusum'")["count"].tolist() == [3, 4]
