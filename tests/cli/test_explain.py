"""`detect --explain` shows how a file would be read, with settings that keep that reading."""

import tomllib

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from tests.ingest.count_tables.test_overlaps import ALL, SETTLED, two_margins
from tests.ingest.layout.test_column_roles import SHAPES
from tests.support.files import written
from tests.support.tables import read

RUNNING = "Datum,Ort,kind,n\n" + "".join(
    f"{day}/01/2024,{row}\n"
    for day, total in (("08", 3), ("15", 8), ("22", 9))
    for row in (f"A,cases,{total}", "B,cases,X", "A,tests,50")
)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def explain(*arguments, status=0):
    result = CliRunner().invoke(main, ["detect", "--explain", *map(str, arguments)])
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else result.stderr


def lines_of(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def settings_in(text):
    return tomllib.loads(text[text.index("\n[input]") :])


def test_it_gives_the_roles_the_rows_left_out_and_the_periods(tmp_path):
    lines = lines_of(explain(written(tmp_path, two_margins())))
    assert {"location region", "value count", "90 counts overlap others:"} <= set(lines)
    assert {f"measles 2023-W01 2023-01-02 {ALL[0]} 0", f"measles 2023-W30 2023-07-24 {ALL[-1]} 0"} <= set(lines)


def test_options_reach_the_reading_and_its_settings(tmp_path):
    options = ["--column", "region=Ort", "--where", "kind=cases", "--cumulative", "--missing", "X"]
    text = explain(written(tmp_path, RUNNING), *options)
    assert "measles 2024-W03 2024-01-15 5 1" in lines_of(text)
    assert settings_in(text)["input"] == {
        "columns": {"region": "Ort", "date": "Datum", "count": "n"},
        "where": {"kind": ["cases"]},
        "cumulative": True,
        "missing": ["X"],
        "date_order": "day_first",
    }


CONTENTS = SHAPES | {name: content for name, (content, _) in SETTLED.items()}


@pytest.mark.parametrize("content", CONTENTS.values(), ids=CONTENTS)
def test_its_settings_give_the_same_counts(tmp_path, content):
    settings, by = settings_in(explain(written(tmp_path, content))), ("period", "region")
    assert read(tmp_path, content, by, **settings)[0] == read(tmp_path, content, by)[0]


def test_bad_rows_are_shown_and_no_file_is_written(tmp_path):
    path = written(tmp_path, "date,cases\n2024-01-01,3\n2024-01-08,-1\n")
    assert "row 3: cases '-1' is negative" in explain(path, "--skip-invalid")
    assert "cannot write --assessments" in explain(path, "--assessments", "all.csv", status=2)
    assert list(tmp_path.iterdir()) == [path]
