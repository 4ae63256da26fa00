"""The population file gives figures by period, and also by the day on which they were counted."""

import datetime as dt

import pytest

from stream_detect.model.errors import InputError
from stream_detect.model.geography import ALWAYS

WITHOUT_ZEROS = {"regions": "region\n01001\n01002\n", "population": "region,population\n1001,5\n1002,6\n"}


def test_a_year_applies_from_january_but_was_counted_in_july(load):
    settings = load(population="region,date,population\na,2020,5\na,2021-03-02,7\na,2022,\n")
    january, july, march = (dt.date(*day).toordinal() for day in [(2020, 1, 1), (2020, 7, 1), (2021, 3, 2)])
    assert settings.censuses == {("a",): {july: 5, march: 7}}
    period_of = settings.calendar.period_of
    assert settings.population.given == {("a",): {period_of(january): 5, period_of(march): 7}}


def test_only_a_population_file_gives_censuses(load):
    assert load(population="region,population\na,5\n").censuses == {("a",): {ALWAYS: 5}}
    assert load(regions="region,population\na,5\n").censuses == {}


def test_codes_that_match_no_region_are_refused_if_a_detector_needs_a_map(load, needs_map):
    with pytest.raises(InputError, match=r"none of its codes .* Leading zeros .* '1001' and '01001'"):
        load(**WITHOUT_ZEROS)
    assert load(regions="region\na\n", population="year,population\n2020,5\n").censuses


def test_codes_that_match_no_region_are_otherwise_kept(load):
    assert list(load(**WITHOUT_ZEROS).population.given) == [("1001",), ("1002",)]
