"""A file is read correctly however it was saved, or refused with the place and the cause."""

import pandas as pd
import pytest

from stream_detect import InputError, InputWarning, detect
from stream_detect.ingest.formats import archives
from stream_detect.ingest.reader import condition_from_stem

CLEAN = "date,region,count\n2024-03-04,Köln,3\n2024-03-25,Köln,1234\n2024-03-25,01001,2\n"
COUNTS = {
    ("2024-W10", "*"): 3,
    ("2024-W10", "Köln"): 3,
    **{(week, region): 0 for week in ("2024-W11", "2024-W12") for region in ("*", "Köln")},
    ("2024-W13", "*"): 1236,
    ("2024-W13", "01001"): 2,
    ("2024-W13", "Köln"): 1234,
}


@pytest.fixture
def counts(tmp_path):
    def read(content, **config):
        (path := tmp_path / "measles.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        result = detect(path, {"detector": [{"method": "farrington"}], **config})
        return result.set_index(["period", "region"])["count"].to_dict()

    return read


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed umlaut": CLEAN.replace("ö", "o\u0308"),
    "German spreadsheet": "Date;Region;Count\n04.03.2024;Köln;3,0\n25.03.2024;Köln;1.234\n25.03.2024;01001;2\n",
    "American spreadsheet": 'date,region,count\n3/4/2024,Köln,3.0\n3/25/2024,Köln,"1,234"\n3/25/2024 2:30 PM,01001,2',
    "title, padding and empty rows": "Measles, 2024\n\n" + CLEAN.replace(",", " , ").replace("3\n", "3\n,,\n\n"),
    "weeks": CLEAN.replace("2024-03-04", "2024-W10").replace("2024-03-25", "2024-W13"),
    "month names": CLEAN.replace("2024-03-04", "4 March 2024").replace("2024-03-25", "25-Mar-2024"),
    "two files joined": CLEAN.replace("1234\n", "1234\ndate,region,count\n"),
    "rows that add up": CLEAN.replace("1234", "1200\n2024-03-25,Köln,34"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_counts(counts, content):
    assert counts(content) == COUNTS


def test_a_code_page_is_guessed_with_a_warning_or_taken_from_the_settings(counts):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert counts(CLEAN.encode("cp1252")) == COUNTS
    assert counts(CLEAN.encode("cp850"), input={"encoding": "cp850"}) == COUNTS


REFUSALS = {
    "date,count\n2021-W52,1\n2021-W53,1\n": "row 3: date '2021-W53' is not a week that exists: 2021 has 52 weeks",
    "date,count\n2024-01-01,10\n2024-01-08,−3\n2024-01-15,12\n": "row 3: count '−3' is negative",
    "date,count\n2024-01-01,2.5\n": "row 2: count '2.5' is not a whole number",
    "date,count\n2024-01-01,1e12\n": "row 2: count '1e12' is over the limit",
    "date\n03/04/2024\n05/04/2024\n": "row 2: date '03/04/2024' is ambiguous.*date_order",
    "date\n30/04/2024\n04/30/2024\n": "has the day first, but row 3",
    "date\n2024-02-30\n": "row 2: date '2024-02-30' is not a date that exists",
    "date\n2999-01-01\n": "row 2: date '2999-01-01' is in the future",
    "date,region\n2024-01-01,a\n,b\n": "row 3: date is empty",
    "date,region\n2024-01-01,*\n": "reserved for totals",
    "date,region\n2024-01-01,Frankfurt, Main\n": "row 2: has more cells than the header",
    'date,region\n2024-01-01,"Bonn\n': "a quote is opened and never closed",
    "when,count\n2024-01-01,1\n": "no header row names a column 'date'; found 'when', 'count'",
    "date,count,Count\n2024-01-01,1,2\n": "more than one column 'count'",
    "date,count\n": "has a header but no rows",
    "": "is empty",
    "PK\x03\x04": "Excel workbook",
    CLEAN.encode() + b"2024-03-25,K\xf6ln,1\n": "line 5: is not valid utf-8",
}


@pytest.mark.parametrize(("content", "cause"), REFUSALS.items())
def test_a_bad_file_is_refused_with_its_name_row_and_cause(counts, content, cause):
    with pytest.raises(InputError, match=f"measles.csv.*{cause}"):
        counts(content)


def test_one_day_above_12_settles_the_order_and_so_does_a_setting(counts):
    assert counts("date\n03/04/2024\n30/04/2024\n")["2024-W14", "*"] == 1
    assert counts("date\n03/04/2024\n", input={"date_order": "month_first"}) == {("2024-W10", "*"): 1}


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(archives.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 16 GiB"):
        detect(tmp_path / "huge.csv")


@pytest.mark.parametrize(("stem", "condition"), [("measles_2020", "measles"), ("2020-h5n1", "h5n1"), ("2020", "cases")])
def test_a_file_with_no_condition_takes_its_name_without_the_year(stem, condition):
    assert condition_from_stem(stem) == condition


def test_a_dataframe_is_left_as_it_was_and_may_be_indexed_by_date():
    frame = pd.DataFrame({"count": [3, None]}, index=pd.DatetimeIndex(["2024-03-04", "2024-03-11"], name="date"))
    before = frame.copy()
    result = detect(frame, {"detector": [{"method": "cusum"}]}, condition="mumps")
    assert result["count"].fillna(-1).tolist() == [3, -1]
    assert set(result["condition"]) == {"mumps"}
    pd.testing.assert_frame_equal(frame, before)
