"""Test how ADT messages, alone and in batch files, become reports."""

import datetime as dt
from itertools import permutations
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.hl7.batch_files import read_batch, report_frame
from stream_detect.ingest.hl7.message_reader import MessageReader
from stream_detect.ingest.hl7.recognition import is_hl7
from stream_detect.ingest.hl7.visit_ids import read_visit_key
from stream_detect.ingest.hl7.visits import visit_reports
from stream_detect.model.errors import InputError, InputWarning
from tests.support.hl7_messages import PERSONAL, adt, batch, one_stay

pytestmark = pytest.mark.filterwarnings("ignore:the settings define no", "ignore:.*visits have no complaint")

NOW = dt.datetime(2024, 3, 10, tzinfo=dt.UTC)
STRATA = {"series": {"strata": ["age_group", "sex"]}}


def read(content, key=b"k" * 16, **tables):
    """Return the contents of a batch file and its reports. `tables` are the tables of the settings file."""
    settings = build_settings(tables, Path())
    reader = MessageReader(settings, key)
    found = read_batch(content if isinstance(content, bytes) else content.encode(), "feed.hl7", reader, NOW)
    return found, report_frame([found], reader, NOW.date())


def counted(content, *columns, **tables):
    """Return the condition and the given columns of each report that counts a case in its last revision."""
    found, frame = read(content, **tables)
    assert not found.problems
    last = {row.id: row for row in sorted(frame.itertuples(), key=lambda row: row.revision)}
    return sorted(
        tuple(getattr(row, name) for name in ("condition", *columns)) for row in last.values() if row.count > 0
    )


def test_a_visit_has_its_fields_and_several_syndromes():
    fields = ("53033", "2024-03-05", "1234567893", "15-44", "F")
    assert counted(batch(adt()), "region", "date", "source", "age_group", "sex", **STRATA) == [
        ("influenza_like", *fields),
        ("respiratory", *fields),
    ]


def test_nothing_personal_is_in_a_report_and_the_id_depends_on_the_key():
    frame = read(batch(*one_stay()), **STRATA)[1]
    assert not [word for word in PERSONAL if word in frame.to_csv()]
    assert set(frame["id"]).isdisjoint(read(batch(*one_stay()), key=b"j" * 16)[1]["id"])


def test_the_order_of_messages_in_a_file_does_not_matter():
    for messages in permutations(one_stay()):
        found = counted(batch(*messages, messages[0]), "region", "age_group", **STRATA)
        assert found == [("gastrointestinal", "53053", "15-44")]


def test_in_any_order_of_arrival_the_highest_revision_is_the_same():
    settings = build_settings(STRATA, Path())
    reader = MessageReader(settings, b"k")
    for visits in permutations(read_batch(batch(*one_stay()).encode(), "", reader, NOW).visits):
        reports, known = [], None
        for visit in visits:
            known = known.merged(visit) if known else visit
            reports += visit_reports(known, reader.visits.syndromes, settings, NOW.date())
        assert len({(report.id, report.revision) for report in reports}) == len(reports)
        last = {report.condition: report for report in sorted(reports, key=lambda report: report.revision)}
        assert [(r.condition, r.region, r.strata) for r in last.values() if r.count] == [
            ("gastrointestinal", "53053", {"age_group": "15-44", "sex": "F"})
        ]


def test_counted_on_report_date_a_visit_stays_on_the_day_its_syndrome_was_first_known():
    messages = adt(complaint="cough") + adt("A03", "20240308", complaint="cough", diagnoses=["A09"])
    assert counted(messages, "report_date", calendar={"count_on": "report_date"}) == [
        ("gastrointestinal", "2024-03-08"),
        ("respiratory", "2024-03-05"),
    ]


def test_a_discharge_that_is_read_alone_withdraws_nothing_that_a_complaint_gave():
    assert read(adt("A03", complaint="", diagnoses=["S93.4"]))[1].empty


def test_within_one_second_the_event_and_then_the_control_id_give_the_order():
    vomiting = adt("A08", complaint="vomiting", control="M10")
    assert counted(vomiting + adt("A08", control="M9") + adt("A04", control="M11")) == [("gastrointestinal",)]


def test_a_visit_is_its_facility_and_its_number():
    others = adt(facility="Hill ED^1111111112^NPI") + adt(facility="") + adt(visit="2")
    sources = [source for name, source in counted(adt() + others, "source") if name == "respiratory"]
    assert sources == ["1111111112", "1234567893", "1234567893", "1999999992"]


@pytest.mark.parametrize(
    ("message", "column", "value", "tables"),
    [
        (adt(), "region", "98101", {"hl7": {"region": "zip"}}),
        (adt(), "region", "1234567893", {"hl7": {"region": "facility"}}),
        (adt(county="12 Wisteria Lane, flat 3"), "region", "", {}),
        (adt(county='""'), "region", "", {}),
        (adt(age="18|mo^month^UCUM"), "age_group", "0-4", STRATA),
        (adt(age="70|"), "age_group", "65+", STRATA),
        (adt(age="39|a"), "age_group", "18+", STRATA | {"input": {"age_bands": [0, 18]}}),
        *((adt(age=f"{age}|a"), "age_group", "", STRATA) for age in ("999", "-1", "nan", "old")),
        (adt(admitted="202403050200+0000"), "date", "2024-03-04", {"calendar": {"timezone": "America/Chicago"}}),
        (adt(admitted="202403050200"), "date", "2024-03-05", {"calendar": {"timezone": "America/Chicago"}}),
        (adt(admitted="20240304233000.12-0800"), "date", "2024-03-05", {}),
        (adt(sent="202403051015+0900", admitted="20240305"), "date", "2024-03-05", {}),
        (adt(sent="20240308"), "report_date", "2024-03-08", {}),
    ],
)
def test_each_field_of_a_report_is_read_from_its_place_in_the_message(message, column, value, tables):
    assert counted(message, column, **tables)[0][1] == value


@pytest.mark.parametrize(
    "message",
    [
        adt(complaint="^^^^^^^^vomiting").replace("|TX|", "|CWE|"),
        adt(complaint="422400008^Vomiting^SCT").replace("|TX|", "|CWE|"),
        adt(complaint="no cough~vomiting"),
        adt(complaint=r"denies cough\.br\vomiting"),
        adt(complaint=r"pain \T\ \X766F6D6974\ing \F\ \E\ "),
        adt(complaint=r"n\v, vomiting"),
        adt(complaint="ankle pain\nand vomiting"),
        adt(complaint="", diagnoses=["S93.4", "a084"]),
        adt(complaint="vomiting") + f"OBX|3|ED|18842-5||{'A' * 500_000}\r",
        adt(complaint="R11.10^^I10").replace("|TX|", "|CWE|"),
        adt(complaint="422400008^^SCT").replace("|TX|", "|CWE|"),
        adt(complaint="17^^L^R11.10^^I10C").replace("|TX|", "||"),
        adt(complaint="vomiting").replace("8661-1", "11292-0"),
        adt(complaint="") + "PV2|||^vomiting since last night\r",
        adt(complaint="") + "PV2|||vomiting\r",
        adt(complaint="^^") + "PV2|||A08.4^^I10C\r",
        adt(complaint="vomiting") + "PV2|||^cough\r",
        adt(complaint="vomiting") + adt("A08", complaint="") + "PV2|||^dehydration\r",
        adt(complaint="") + "PV2|||^cough\r" + adt("A08", complaint="") + "PV2|||^vomiting\r",
    ],
    ids=range(19),
)
def test_a_syndrome_is_found_however_the_complaint_or_diagnosis_is_written(message):
    assert counted(message) == [("gastrointestinal",)]


def test_any_optional_field_may_be_empty():
    required = {"MSH": (1, 6, 8), "PV1": (19, 44), "OBX": (3, 5)}  # These are places in a line that is split at "|".
    lines = [line.split("|") for line in adt(complaint="vomiting", diagnoses=["S93.4"]).splitlines()]
    optional = [
        (row, place)
        for row, fields in enumerate(lines)
        for place in range(1, len(fields))
        if place not in required.get(fields[0], ())
    ]
    for emptied in [*([each] for each in optional), [each for each in optional if each != (0, 3)]]:
        rows = (
            ["" if (row, at) in emptied else text for at, text in enumerate(line)] for row, line in enumerate(lines)
        )
        message = "\r".join(map("|".join, rows))
        assert is_hl7(message.encode())
        assert counted(message) == [("gastrointestinal",)], emptied


def test_an_admit_reason_that_is_read_alone_withdraws_nothing_that_a_complaint_gave():
    first = read(adt(complaint="vomiting"))[1]
    later = read(adt("A03", "20240309", complaint="") + "PV2|||^dehydration\r")[1]
    assert (later["id"].tolist(), later["count"].sum()) == (first["id"].tolist(), 0)
    assert (later["revision"] < first["revision"]).all()


def test_visits_with_nothing_to_count_are_told_of():
    filled_later = adt(complaint="") + adt("A08", complaint="sprain")
    with pytest.warns(InputWarning, match="1 of 2 visits have no complaint"):
        assert counted(filled_later + adt(visit="2", complaint="")) == []


CLEAN = batch(adt(county="Doña Ana"), adt(visit="2", complaint="diarrhoea"), adt("A02", visit="3"))
VARIANTS = {
    "lf": CLEAN.replace("\r", "\n").encode(),
    "crlf and empty lines": CLEAN.replace("\r", " \r\n\r\n").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "dos": CLEAN.encode() + b"\x1a",
    "separators": CLEAN.translate(str.maketrans("|^~\\&", "#$*!@")).encode(),
    "truncation character": CLEAN.replace("^~\\&", "^~\\&#").encode(),
    "frames": b"".join(b"\x0bMSH%s\x1c\r" % part for part in CLEAN.partition("BTS")[0].encode().split(b"MSH")[1:]),
    "title": b"Export of 5 March\r\n" + CLEAN.encode(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_encodings_line_ends_and_separators_do_not_change_the_reports(name):
    found, frame = read(VARIANTS[name])
    assert is_hl7(VARIANTS[name])
    assert (found.problems, found.ignored, set(frame["region"])) == ([], 1, {"Doña Ana", "53033", ""})
    assert frame.equals(read(CLEAN)[1])


def test_each_message_has_its_own_character_set():
    content = adt(county="Łódź", charset="8859/2").encode("iso8859-2") + adt(visit="2", county="Łódź").encode()
    assert counted(content, "region")[:2] == [("influenza_like", "Łódź")] * 2


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (adt(visit=""), "PV1-19"),
        (adt(admitted=""), "PV1-44, the time of the visit, is empty"),
        (adt(admitted="20240230"), "PV1-44, the time of the visit, is not a time that exists"),
        (adt(admitted="Quixotte"), "PV1-44"),
        (adt(admitted="20250305"), "in the future"),
        (adt(sent="20250305"), "MSH-7"),
        (adt().replace("ADT^A04", "VXU^V04"), "is not ADT or ORU"),
        (adt().replace("PV1", "ZV1"), "0 segments PV1"),
        (adt(facility="*"), "reserved"),
        (adt().replace("^~\\&", "^^^^"), "separators"),
        (adt(complaint="cough " * 20_000), "limit"),
        (adt() + "NTE|" + "x" * 2**20 + "\r", "limit of 1 MiB"),
    ],
    ids=range(12),
)
def test_a_bad_message_is_named_and_never_quoted(message, cause):
    found, _ = read(batch(adt(), message, adt(visit="2")))
    ((number, problem),) = found.problems
    assert (number, len(found.visits)) == (2, 2)
    assert cause in problem
    assert not [word for word in PERSONAL if word in problem]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 500), st.integers(0, 9), st.text("|^~\\&\r09+-.X ", max_size=4)), max_size=4))
def test_a_damaged_message_is_read_or_refused(edits):
    text = adt(diagnoses=["J10"])
    for place, length, new in edits:
        text = text[:place] + new + text[place + length :]
    found, _ = read(adt(visit="2") + text, **STRATA)
    assert found.visits or found.problems


def test_a_file_that_is_cut_short_or_empty_gets_a_warning():
    with pytest.warns(InputWarning, match="cut short"):
        read(batch(adt()).partition("BTS")[0])
    with pytest.warns(InputWarning, match="holds 1 messages, but its BTS segment says 2"):
        read(batch(adt()).replace("BTS|1", "BTS|2"))
    with pytest.warns(InputWarning, match="holds no HL7 message"):
        assert read(batch())[1].empty
    assert not is_hl7(b"date,region\n2024-03-05,MSH\n")


def test_publishing_needs_a_key():
    with pytest.raises(InputError, match="STREAM_DETECT_VISIT_KEY"):
        read_visit_key({"STREAM_DETECT_VISIT_KEY": "short"})


@pytest.mark.parametrize(
    ("syndrome", "error"),
    [
        ([{"name": "a", "word": ["x"]}], r"syndrome\[0\].word: is not a setting; did you mean 'words'"),
        ([{"name": "a"}], "needs words"),
        ([{"name": "a", "words": ["(x|y)+"]}], r"syndrome\[0\].words: '\(x\|y\)\+' is not like"),
        ([{"name": "a", "icd10": ["487.1"]}], "not the start of an ICD-10 code"),
        ([{"name": "a", "words": ["x"]}] * 2, r"syndrome\[1\].name: 'a' names another"),
        ({"name": "a"}, r"write \[\[syndrome\]\]"),
    ],
)
def test_bad_syndromes_are_refused(syndrome, error):
    with pytest.raises(InputError, match=error):
        build_settings({"syndrome": syndrome}, Path())


def test_the_settings_syndromes_replace_the_examples():
    assert counted(adt(), syndrome=[{"name": "zoo", "words": ["pangolin*"]}]) == [("zoo",)]
