"""SaTScan's coordinates and population files are read as they are."""

import datetime as dt

import pytest

from stream_detect.model.errors import InputError

PEOPLE = "North 73 10 1 f\r\nNorth 73 20 1 m\r\nNorth 73 40 2 f\r\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_coordinates_are_read_even_if_a_code_looks_like_a_heading(load, encoding):
    text = 'ID\t\t44.2\t-114.5\t\r\n\r\n  01001 54.785  9.439\r\n"Doña Ana" 32.3 -106.8'
    assert load(regions=text.encode(encoding)).positions == {
        "ID": (44.2, -114.5),
        "01001": (54.785, 9.439),
        "Doña Ana": (32.3, -106.8),
    }


def test_a_header_with_spaces_is_still_a_header(load):
    settings = load(regions="region 2019 2020\na 1 2\n")
    assert (list(settings.regions), settings.positions) == (["a"], {})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\t4100\t4200\n2\t4300\t4400\n", "row 1: latitude 4100 and longitude 4200 are not degrees"),
        ("a 10 95\nb 95 10\n", "row 2: .* may also hold Cartesian coordinates"),
        ("a 1 2 3\nb 4 5 6\n", "more than two coordinates, so they are not degrees"),
        ("a 1 2\nb 3 4\nSanta Fe 5 6\n", "row 3: has 4 values, .* needs quotes"),
    ],
)
def test_faulty_coordinates_are_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(regions=text)


@pytest.mark.parametrize(
    ("strata", "expected"),
    [
        ((), {("North",): 70}),
        (("age",), {("North", "1"): 30, ("North", "2"): 40}),
        (
            ("age", "sex", "race"),
            {("North", "1", "f", "*"): 10, ("North", "1", "m", "*"): 20, ("North", "2", "f", "*"): 40},
        ),
    ],
)
def test_covariates_are_the_strata_in_order(load, strata, expected):
    day = dt.date(1973, 7, 1).toordinal()
    assert load(strata, population=PEOPLE).censuses == {place: {day: people} for place, people in expected.items()}


@pytest.mark.parametrize(
    ("time", "day"),
    {
        "1991": "1991-07-01",
        "60": "1960-07-01",
        "05": "2005-07-01",
        "2020/3": "2020-03-15",
        "03/2020": "2020-03-15",
        "91/03": "1991-03-15",
        "2020/4/1": "2020-04-01",
        "4/1/2020": "2020-04-01",
        "4/1/60": "1960-04-01",
    }.items(),
)
def test_times_are_years_months_or_dates(load, time, day):
    assert load(population=f"a {time} 5\n").censuses == {("a",): {dt.date.fromisoformat(day).toordinal(): 5}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a 03/04/05 5\n", "row 1: date '03/04/05' could start or end with its year"),
        ("a 2020 5\nb 2020 -5\n", "row 2: population '-5' is negative"),
        ("a 2020 5 1\nb 2020 5 1\nc 2020 5\n", "row 3: has 3 values"),
    ],
)
def test_faulty_populations_are_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(population=text)
