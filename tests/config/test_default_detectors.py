"""`method = "default"` brings the default detectors back, and a warning says when they are missing."""

import datetime as dt
import warnings
from pathlib import Path

import pytest

from stream_detect import InputError, InputWarning, detect
from stream_detect.config.settings_file import build_settings
from stream_detect.monitor.coverage import coverage_warnings
from tests.support.series import weekly

DEFAULT, RULE = {"method": "default"}, {"method": "rule", "conditions": ["cholera"]}


def settings(*tables):
    return build_settings({"detector": tables}, Path())


def test_it_stands_for_the_detectors_of_empty_settings_and_passes_its_options_on():
    assert settings(DEFAULT).detector == settings().detector
    assert settings(DEFAULT, RULE).detector == settings().detector + settings(RULE).detector
    detectors = settings(DEFAULT | {"conditions": ["flu"], "exclude": [["2020-03-01", "2022-03-01"]]}).detector
    assert len(detectors) == len(settings().detector)
    wanted = ("flu",), ((dt.date(2020, 3, 1), dt.date(2022, 3, 1)),)
    assert {(each.conditions, each.exclude) for each in detectors} == {wanted}


def test_a_listed_mem_for_every_condition_leaves_no_default_one():
    assert [each.label for each in settings(DEFAULT, {"method": "mem"}).detector].count("mem") == 1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([DEFAULT | {"alpha": 0.1}], r"detector\[0\].alpha: is not a setting"),
        ([DEFAULT | {"exclude": [["2021-01-01", "2020-01-01"]]}], r"detector\[0\].exclude: .* ends before it begins"),
        ([{"method": "defaults"}], "did you mean 'default'"),
        ([DEFAULT, DEFAULT], r"detector\[1\]: detector\[0\] already gives these conditions the defaults"),
        ([{"method": "cusum"}, DEFAULT], r"detector\[0\].name: 'cusum' names a default detector .* set a name"),
        ([DEFAULT, {"method": "cusum", "name": "x", "population": "offset"}], r"detector\[1\] needs a population"),
    ],
)
def test_a_mistake_is_refused_with_the_number_of_its_table(tables, message):
    with pytest.raises(InputError, match=message):
        settings(*tables)


def test_the_warnings_name_each_condition_that_is_not_watched_for_outbreaks():
    listed = RULE, {"method": "mem", "conditions": ["flu"]}, {"method": "ears", "conditions": ["mpox"]}
    conditions = ["cholera", "flu", "mpox", "mumps", "rubella"]
    found = coverage_warnings(settings(*listed), conditions)
    assert [text.partition(". ")[0] for text in found] == [
        "no detector watches 'mumps', 'rubella'",
        "only method = \"mem\" watches 'flu', so other outbreaks go unnoticed",
        "only method = \"rule\" watches 'cholera', so other outbreaks go unnoticed",
    ]
    assert all('method = "default"' in text for text in found)
    assert coverage_warnings(settings(*listed, DEFAULT), conditions) == []
    assert "and 90 more" in coverage_warnings(settings(RULE), map(str, range(100)))[0]


def test_detect_warns_when_a_rule_has_turned_the_defaults_off():
    table = weekly([1, 2], condition="cholera")
    with pytest.warns(InputWarning, match="only method = \"rule\" watches 'cholera'"):
        detect(table, {"detector": [RULE]})
    with warnings.catch_warnings(action="error"):
        assert set(detect(table, {"detector": [RULE, DEFAULT]})["method"]) == {"rule", "multiscale", "cusum"}
