"""Test how laboratory reports become cases."""

import datetime as dt
import re
import tomllib
from itertools import permutations
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.hl7.laboratory_cases import laboratory_reports
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.model.errors import InputError, InputWarning
from tests.ingest.hl7.test_adt import NOW, STRATA, counted, read
from tests.support.hl7_messages import CULTURE, FLU_B, NOT_DETECTED, PERSONAL, adt, batch, obx, one_patient, oru

pytestmark = pytest.mark.filterwarnings("ignore:the settings define no", "ignore:.*lacks these codes")

FLU, LATER = [("influenza",)], "202403070800"
SALMONELLA, CAMPYLOBACTER = "27268008^Salmonella^SCT", "66543000^Campylobacter jejuni^SCT"


def test_a_positive_result_is_a_case_with_its_fields():
    found = counted(oru(sent=LATER), "region", "date", "report_date", "source", "age_group", "sex", **STRATA)
    assert found == [("influenza", "53033", "2024-03-05", "2024-03-07", "05D0000001", "15-44", "F")]


def test_the_manuals_message_counts_as_the_manual_says():
    manual = (Path(__file__).parents[3] / "docs/laboratory.md").read_text()
    table, message = (re.search(rf"```{kind}\n(.*?)```", manual, re.DOTALL)[1] for kind in ("toml", "text"))
    assert counted(message, "region", "date", **tomllib.loads(table)) == [("influenza", "53033", "2024-03-05")]


def test_the_example_table_says_that_it_is_not_validated():
    with pytest.warns(InputWarning, match="laboratory.test.*not validated") as caught:
        read(oru())
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("message", "cases"),
    [
        (oru(obx(value=NOT_DETECTED)), []),
        (oru(obx(value="Not  Detected")), []),
        (oru(obx(value="260415000^Detected^SCT")), []),
        (oru(obx(value="POSITIVE")), FLU),
        (oru(obx(value="^^^^^^^^Detected")), FLU),
        (oru(obx("FA^Flu^L^92142-9^^LN", "D^^L^260373001^^SCT")), FLU),
        (oru(obx(status="P"), status="P"), FLU),
        (oru(obx(status="I")), []),
        (oru(obx(), obx(FLU_B)), FLU),
        (oru(obx(), obx(FLU_B, NOT_DETECTED)), FLU),
        (oru(obx(), f"OBX|2|ED|11502-2^^LN||{'A' * 500_000}"), FLU),
        (oru(patient="", order=""), FLU),
        (oru() + "OBR|2||VN-7731|OTHER^^L" + "|" * 21 + "X\r", FLU),
        (oru(obx(CULTURE, SALMONELLA), obx(CULTURE, CAMPYLOBACTER)), [("campylobacteriosis",), ("salmonellosis",)]),
        (oru() + oru(patient="2").partition("\r")[2], FLU * 2),
        (oru() + adt(complaint="vomiting"), [("gastrointestinal",), *FLU]),
    ],
    ids=range(16),
)
def test_only_positive_results_are_cases(message, cases):
    assert counted(message) == cases


@pytest.mark.parametrize(
    ("later", "cases"),
    [
        (oru(obx(value=NOT_DETECTED, status="C"), sent=LATER), []),
        (oru(obx(value=NOT_DETECTED, status="C")), []),
        *((oru(obx(status=status), sent=LATER), []) for status in "DWX"),
        (oru(obx(value='""', status="C"), sent=LATER), []),
        (oru("NTE|1", status="X", sent=LATER), []),
        (oru(obx(value=NOT_DETECTED, status="P"), sent=LATER), [("influenza", "53033", "2024-03-05")]),
        (oru(obx(FLU_B, NOT_DETECTED), sent=LATER, county=""), [("influenza", "53033", "2024-03-05")]),
        (oru(obx(status="C"), day="20240301", sent=LATER, county="7"), [("influenza", "7", "2024-03-01")]),
    ],
    ids=range(10),
)
def test_a_later_message_revises_the_report(later, cases):
    assert counted(oru() + later, "region", "date") == counted(later + oru(), "region", "date") == cases


def test_a_correction_that_is_read_alone_has_the_same_id_and_a_higher_revision():
    first, second = (read(each)[1].iloc[0] for each in (oru(), oru(obx(status="D"), sent=LATER)))
    assert (second["id"], second["count"]) == (first["id"], 0)
    assert second["revision"] > first["revision"]


def test_the_window_runs_from_the_first_positive_specimen_of_a_case():
    messages = "".join(oru(day=day, order=day) for day in ("20240101", "20240131", "20240201", "20240302"))
    assert counted(messages, "date") == [("influenza", "2024-01-01"), ("influenza", "2024-02-01")]
    table = {"test": [{"condition": "flu", "loinc": ["92142-9"], "window_days": 90}]}
    assert counted(messages, "date", laboratory=table) == [("flu", "2024-01-01")]


def test_a_patient_is_an_identifier_of_one_authority_or_else_a_name_and_birth_date():
    elsewhere = oru(laboratory="Hill Lab").replace("Quixotte^Zebulon", "QUIXOTTE^Zébulon J")
    assert counted(oru() + elsewhere) == FLU * 2
    assert counted(oru() + elsewhere, laboratory={"patient": "name_and_birth_date"}) == FLU
    assert counted((oru() + elsewhere).replace("^^^^MR", "^^^Harbour&1.2.3&ISO^MR")) == FLU
    assert counted(oru(patient="1^^^^AN~7^^^^MR") + oru(patient="2^^^^AN~7^^^^MR", order="2")) == FLU
    assert counted(oru(patient="UNKNOWN") + oru(patient="UNKNOWN", order="2")) == FLU * 2


def test_counted_on_report_date_a_case_stays_on_the_day_it_was_first_known():
    messages = oru() + oru(day="20240308", order="2") + oru(obx(status="C"), sent=LATER)
    assert counted(messages, "report_date", calendar={"count_on": "report_date"}) == [("influenza", "2024-03-05")]


def test_in_any_order_of_arrival_the_highest_revisions_are_those_of_a_file():
    cases = [("influenza", "2024-01-12"), ("influenza", "2024-02-20")]
    assert counted(batch(*one_patient()), "date") == cases
    reader = MessageReader(build_settings({}, Path()), b"k")
    for messages in permutations(reader.read(each.encode(), NOW).results for each in one_patient()):
        stored, kept = frozenset(), {}
        for message in (*messages, messages[0]):
            stored |= message
            for report in laboratory_reports([message], stored, reader.laboratory.codes.windows, reader.settings):
                if report.id not in kept or report.revision > kept[report.id].revision:
                    kept[report.id] = report
        assert sorted((each.condition, each.date) for each in kept.values() if each.count) == cases


def test_codes_that_the_table_lacks_are_listed_and_nothing_personal_is():
    results = [obx("5199-5^^LN", "Zebulon"), obx("Quixotte"), obx(value="MRN55501"), obx(CULTURE, "77352002^^SCT")]
    with pytest.warns(InputWarning, match="lacks these codes") as caught:
        found, frame = read(oru(*results, obx("1-8^^LN")), laboratory={"ignore": ["1-8"]}, **STRATA)
    assert found.laboratory[0].unlisted == {
        "test 5199-5",
        "test with no code",
        "result with no code of test 92142-9",
        "result 77352002 of test 625-4",
    }
    seen = str([found, frame.to_csv(), [str(each.message) for each in caught]])
    assert "test 5199-5 (1)" in seen
    assert not [word for word in PERSONAL if word in seen]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (oru(day="20240230", sent=LATER), "SPM-17"),
        (oru(day="20250101", sent=LATER), "in the future"),
        (oru(laboratory=""), "MSH-4"),
        (oru().replace("OBR|", "ZBR|"), "no segment OBR"),
        (oru().replace("^R01", "^R30"), "R01"),
    ],
    ids=range(5),
)
def test_a_bad_message_is_named(message, cause):
    ((_, problem),) = read(message)[0].problems
    assert cause in problem


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 9), st.text("|^~\\&\r09+-.X ", max_size=4)), max_size=4))
def test_a_damaged_message_is_read_or_refused(edits):
    text = oru()
    for place, length, new in edits:
        text = text[:place] + new + text[place + length :]
    found, frame = read(oru(patient="2") + "\r" + text, **STRATA)
    assert found.problems or all(map(dt.date.fromisoformat, frame["date"]))


@pytest.mark.parametrize(
    ("tests", "error"),
    [
        ([{"condition": "a"}], r"laboratory.test\[0\].loinc: 'a' needs"),
        ([{"condition": "a", "loinc": ["1-8"], "window_days": days} for days in (1, 2)], "another window"),
    ],
)
def test_a_bad_table_is_refused(tests, error):
    with pytest.raises(InputError, match=error):
        build_settings({"laboratory": {"test": tests}}, Path())
