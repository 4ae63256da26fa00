"""Test how denominators are read from tables and from HL7."""

import pytest

from stream_detect.model.errors import InputError
from tests.support.files import published, written
from tests.support.hl7_messages import FLU_B, NOT_DETECTED, adt, obx, oru
from tests.support.shares import SHARE

pytestmark = pytest.mark.filterwarnings("ignore:the settings define no", "ignore:.*visits have no complaint")

VISITS = {"input": {"columns": {"denominator": "visits"}}}


@pytest.fixture
def sums(tmp_path, monkeypatch):
    """Return a function that gives a file's cases and denominators by condition, from each report's last revision."""
    monkeypatch.setenv("STREAM_DETECT_VISIT_KEY", "k" * 16)

    def read(content, **config):
        reports = sorted(published(written(tmp_path, content), **config), key=lambda each: each.get("revision", 0))
        result = {}
        for each in {each["id"]: each for each in reports}.values():
            cases, denominator = result.get(each["condition"], (0, 0))
            result[each["condition"]] = cases + each.get("count", 1), denominator + each.get("denominator", 0)
        return result

    return read


def test_rows_of_one_series_add_up_unless_one_lacks_its_denominator(sums):
    table = "date,age,cases,visits\n2024-03-04,young,3,100\n2024-03-04,old,4,{}\n"
    assert sums(table.format('"1,200"'), **VISITS) == {"measles": (7, 1300)}
    assert sums(table.format(""), **VISITS) == {"measles": (7, 0)}


def test_a_column_named_denominator_is_read_only_where_one_is_wanted(sums):
    table = "date,count,denominator\n2024-03-04,3,100\n"
    assert (sums(table), sums(table, **SHARE)) == ({"measles": (3, 0)}, {"measles": (3, 100)})


@pytest.mark.parametrize(("cell", "error"), [("2", "visits 2 is less than the count, 3"), ("many", "visits 'many'")])
def test_a_bad_denominator_is_named(sums, cell, error):
    with pytest.raises(InputError, match=error):
        sums(f"date,cases,visits\n2024-03-04,3,{cell}\n2024-03-11,3,50\n", **VISITS)


@pytest.mark.parametrize("options", [{"layout": "wide"}, {"cumulative": True}])
def test_wide_tables_and_running_totals_cannot_have_a_denominator(sums, options):
    with pytest.raises(InputError, match="'visits' cannot be the denominator of"):
        sums("date,cases,visits\n2024-03-04,3,100\n", input=VISITS["input"] | options)


def test_every_visit_is_in_the_denominator_once(sums):
    visits = adt(complaint="vomiting") + adt("A03", complaint="") + adt(visit="2") + adt(visit="3", complaint="")
    config = {"detector": [{"method": "default", "share": True, "conditions": ["gastrointestinal"]}]}
    assert sums(visits, **config) == {"gastrointestinal": (1, 3), "influenza_like": (1, 0), "respiratory": (1, 0)}
    assert set(sums(visits, hl7={"denominator": True}).values()) == {(1, 3)}


def test_every_order_is_in_the_denominator_unless_it_is_withdrawn(sums):
    results = oru(obx(), obx(FLU_B)) + oru(order="repeat") + oru(obx(value=NOT_DETECTED), patient="2")
    withdrawn = oru(patient="3") + oru(obx(status="W"), patient="3")
    assert sums(results + withdrawn, **SHARE) == {"influenza": (1, 3)}
