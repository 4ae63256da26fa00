"""In a table that lists every series on every date, an absent row is no zero."""

import datetime as dt

from tests.support.tables import long_table, read, seasonal_counts

MUMPS, RASH, RARE = seasonal_counts([10, 500, 0.3], weeks=40)
RENAMED = {"Mumps": MUMPS, "Hand foot mouth": [*RASH[:25], *[None] * 15], "HFMD": [*[None] * 25, *RASH[25:]]}


def test_a_renamed_condition_is_pointed_out_with_both_cures(tmp_path):
    _, said = read(tmp_path, long_table("disease,cases", RENAMED))
    assert "'Hand foot mouth' ends on 2023-06-19" in said
    assert 'series.since = { "HFMD" = 2023-06-26 }' in said
    assert 'input.absent_rows = "missing"' in said


def test_the_settings_say_what_an_absent_row_means(tmp_path):
    def weeks(meaning):
        content, by = long_table("disease,cases", RENAMED), ("condition", "period")
        counts, said = read(tmp_path, content, by, input={"absent_rows": meaning})
        return [counts.get((name, week), 0) for name in list(RENAMED)[1:] for week in ("2023-W25", "2023-W26")], said

    assert weeks("missing") == ([RASH[24], None, None, RASH[25]], "")
    assert weeks("zero") == ([RASH[24], 0, 0, RASH[25]], "")


def test_a_condition_needs_no_rows_before_its_reporting_began(tmp_path):
    content = long_table("disease,cases", {name: RENAMED[name] for name in ("Mumps", "HFMD")})
    assert read(tmp_path, content, series={"since": {"HFMD": dt.date(2023, 6, 26)}})[1] == ""


def test_a_gap_is_pointed_out_where_zeros_are_listed(tmp_path):
    content = long_table("region,cases", {"A": MUMPS, "B": [*RARE[:20], None, *RARE[21:]]})
    assert "'B' has gaps" in read(tmp_path, content)[1]


def test_a_table_that_leaves_out_its_zeros_gets_no_warning(tmp_path):
    outbreak = [*[None] * 32, 1, 2, 5, 9, 20, 31, 40, 38]
    for other in ([count or None for count in RARE], outbreak):
        assert read(tmp_path, long_table("disease,cases", {"Rash": RASH, "Other": other}))[1] == ""
