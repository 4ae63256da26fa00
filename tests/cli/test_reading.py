"""Every command that reads files takes the same options, and treats bad rows in the same way."""

import csv
import gzip
import json

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from stream_detect.ingest.hl7.visit_ids import KEY_VARIABLE
from tests.support.files import written
from tests.support.hl7_messages import PERSONAL, adt, batch, one_stay

DIRTY = "Onset,Ort,Cases\n2024-01-01,A,3\nsoon,=B1,1\n2024-01-01,B,-2\n2024-01-01,All,3\n"
MAPPED = ["--column", "region=Ort", "--total", "region=All"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def detect(*arguments, status=0, **options):
    result = CliRunner().invoke(main, ["detect", *map(str, arguments), "--assessments", "all.csv"], **options)
    assert result.exit_code == status, result.output
    return result.stderr


def assessed(folder):
    rows = csv.DictReader((folder / "all.csv").read_text().splitlines())
    return {(row["condition"], row["period"], row["region"]): row["count"] for row in rows}


@pytest.mark.parametrize("name", ["detect", "send", "load", "fit", "calibrate", "compare", "nowcast"])
def test_every_command_with_files_has_the_same_options(name):
    options = {option for parameter in main.commands[name].params for option in parameter.opts}
    assert options >= {"--column", "--total", "--date-order", "--sheet", "--skip-invalid", "--stdin-name"}
    assert options >= {"--where", "--cumulative", "--missing"}


def test_bad_rows_are_listed_and_nothing_is_written(tmp_path):
    error = detect(written(tmp_path, DIRTY), *MAPPED, status=2)
    assert "row 3: Onset 'soon'" in error
    assert "row 4: Cases '-2' is negative" in error
    assert "--skip-invalid" in error
    assert [path.name for path in tmp_path.iterdir()] == ["measles.csv"]


def test_skipped_rows_go_to_a_file_that_can_be_mended_and_read(tmp_path):
    stderr = detect(written(tmp_path, DIRTY), *MAPPED, "--skip-invalid")
    assert "region=Ort, date=Onset, count=Cases" in stderr
    assert "skipped 2 bad rows, written to measles.invalid.csv" in stderr
    assert {key[2]: count for key, count in assessed(tmp_path).items()} == {"*": "3", "A": "3", "B": ""}
    text = (tmp_path / "measles.invalid.csv").read_text("utf-8-sig")
    rows = [(row["invalid_row"], row["Ort"]) for row in csv.DictReader(text.splitlines())]
    assert rows == [("3", "'=B1"), ("4", "B")]
    assert "measles.invalid-2.csv" in detect("measles.csv", *MAPPED, "--skip-invalid")

    detect(written(tmp_path, text.replace("soon", "2024-01-02").replace(",-2", ",2"), "measles.invalid.csv"), *MAPPED)
    assert assessed(tmp_path)["measles", "2024-W01", "B"] == "2"


def test_a_file_of_nothing_but_bad_rows_is_refused_even_with_skip_invalid(tmp_path):
    assert "row 2" in detect(written(tmp_path, "date\nsoon\n"), "--skip-invalid", status=2)


def test_a_skipped_count_is_missing_and_not_zero(tmp_path):
    detect(written(tmp_path, "date,cases\n2024-01-01,10\n2024-01-08,<5\n2024-01-15,12\n"), "--skip-invalid")
    assert list(assessed(tmp_path).values()) == ["10", "", "12"]
    assert "row 2" in detect(written(tmp_path, "date,cases\n2024-01-01,<5\n"), "--skip-invalid", status=2)


def test_what_would_be_ignored_or_misnamed_is_refused(tmp_path):
    path = written(tmp_path, "date\n2024-01-01\n")
    assert "only one sheet" in detect(path, "--sheet", "a", "--sheet", "b", status=2)
    assert "plain text" in detect(path, "--episodes", "out.xlsx", status=2)


def test_a_last_date_far_after_the_others_is_pointed_out_unless_the_disease_is_rare(tmp_path):
    def weeks(*numbers):
        return written(tmp_path, "week\n" + "".join(f"2024-W{number:02d}\n" for number in numbers))

    assert "--to 2024-W12" in detect(weeks(*range(1, 13), 45))
    assert "mistyped" not in detect(weeks(1, 2, 4, 9, 10, 17, 18, 19, 25, 30, 45))


def test_standard_input_may_be_packed_and_given_a_name(tmp_path):
    detect("-", "--stdin-name", "mumps_2020.csv", input=gzip.compress(b"week,count\n53,4\n"))
    assert assessed(tmp_path) == {("mumps", "2020-W53", "*"): "4"}


def test_an_option_wins_over_the_settings(tmp_path):
    written(tmp_path, '[input]\ndate_order = "day_first"\ncolumns = { region = "a" }\n', "monitor.toml")
    arguments = [written(tmp_path, "date,a,b\n03/04/2024,A,B\n"), "--config", "monitor.toml"]
    detect(*arguments)
    assert ("measles", "2024-W14", "A") in assessed(tmp_path)
    detect(*arguments, "--date-order", "month_first", "--column", "region=b")
    assert ("measles", "2024-W10", "B") in assessed(tmp_path)
    assert "'b' is not like region=county_id" in detect(*arguments, "--column", "b", status=2)


def test_send_needs_the_key_for_hl7_and_counts_a_visit_once(deployment):
    deployment.configure('[[syndrome]]\nname = "gi"\nwords = ["vomit*"]\n')
    path = written(deployment.folder, batch(*one_stay(), adt(visit="")), "batch.hl7")
    assert KEY_VARIABLE in deployment.command("send", path, status=2).stderr
    deployment.variables[KEY_VARIABLE] = "a secret that is long enough"
    assert "batch.hl7, message 5" in deployment.command("send", path, status=2).stderr
    deployment.start_worker()
    for _ in range(2):
        deployment.command("send", path, "--skip-invalid")
    deployment.wait_until_counted()
    assert sum(count for count, _ in deployment.ledger.values()) == 1
    kept = json.dumps(list(map(str, deployment.ledger))) + (deployment.folder / "batch.invalid.csv").read_text()
    assert not [word for word in PERSONAL if word in kept]
