"""Test `detect --cases`, which writes the user's own rows behind each episode."""

import datetime as dt
import stat
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from stream_detect.ingest import report_chunks
from stream_detect.ingest.formats import dataframes
from tests.support.deployment import NEWPORT
from tests.support.hl7_messages import adt, batch, oru

RULE = '[[detector]]\nmethod = "rule"\ncases = 3\nperiods = 2\n'
LABORATORY = '[[laboratory.test]]\ncondition = "influenza"\nloinc = ["92142-9"]\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs `detect`, and returns its cases, its episodes and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(files, *arguments, settings=RULE, stdin=None):
        for name, text in {**files, "monitor.toml": settings}.items():
            Path(name).write_text(text)
        outputs = ["--config", "monitor.toml", "--cases", "out.csv", "--episodes", "episodes.csv"]
        result = CliRunner().invoke(main, ["detect", *files, *map(str, arguments), *outputs], stdin)
        assert result.exit_code == 0, result.output
        cases, episodes = (pd.read_csv(name, dtype=str, keep_default_na=False) for name in ("out.csv", "episodes.csv"))
        return cases, episodes.set_index("id").astype({"cases": int}), result.stderr

    return run


def test_the_rows_keep_all_their_columns_and_stay_text(run):
    text = (
        "Onset date,County,name,episode,phone\n2024-01-02,01,Early,1,\n"
        '2024-03-05,01,"Müller, A",2,+49 30 1\n2024-03-05,01,=cmd(),3,007\nnever,01,Bad,4,\n2024-03-12,01,C,5,\n'
    )
    cases, episodes, _ = run({}, "-", "--skip-invalid", stdin=text)
    assert list(cases) == ["episode", "Onset date", "County", "name", "episode (input)", "phone"]
    assert cases.drop(columns=["episode", "Onset date"]).values.tolist() == [
        ["01", "Müller, A", "2", "'+49 30 1"],
        ["01", "'=cmd()", "3", "007"],
        ["01", "C", "5", ""],
    ]
    assert cases.episode.value_counts().to_dict() == episodes.cases.to_dict()
    assert stat.S_IMODE(Path("out.csv").stat().st_mode) == 0o600


@pytest.mark.parametrize("chunk_rows", [3, 1000])
def test_corrections_in_any_file_are_applied(run, monkeypatch, chunk_rows):
    monkeypatch.setattr(report_chunks, "CHUNK_ROWS", chunk_rows)
    head = "id,revision,condition,date,region,count"
    first = [f"{name},0,measles,2024-03-05,N,1" for name in "abcdea"] + ["f,0,measles,2024-01-02,N,1"]
    second = ["a,1,measles,2024-03-05,N,0,", "b,1,measles,2024-01-30,N,1,", "f,2,measles,2024-03-06,N,1,moved"]
    files = {"new.csv": "\n".join([f"{head},note", *second]), "old.csv": "\n".join([head, *first, first[2]])}
    cases, episodes, messages = run(files)
    expected = [*([name, "old.csv", ""] for name in "cde"), ["f", "new.csv", "moved"]]
    assert sorted(cases[["id", "file", "note"]].values.tolist()) == expected
    assert (episodes.cases.tolist(), "--cases" in messages) == ([4], False)


def test_a_late_case_is_listed_and_explained(run):
    rows = ["2024-01-02,"] + ["2024-03-05,"] * 3 + ["2024-03-06,2024-06-20", "2024-06-25,"]
    cases, episodes, messages = run({"measles.csv": "\n".join(["date,report_date", *rows])})
    assert ((cases.episode == episodes.index[0]).sum(), episodes.cases.iloc[0]) == (4, 3)
    assert "has 3 cases, but its reports have 4: late reports and corrections have changed the count by +1" in messages


def test_a_later_table_replaces_rows_and_a_wide_row_comes_once(run):
    weeks = [dt.date(2024, 1, 1) + dt.timedelta(weeks=week) for week in range(6)]
    old = "date,condition,N,S\n" + "".join(f"{day},flu,0,0\n" for day in weeks[:-1]) + f"{weeks[-1]},flu,5,6\n"
    wide = RULE + '[input]\nlayout = "wide"\n'
    cases, episodes, messages = run({"a.csv": old, "b.csv": old.replace("5,6", "7,8")}, settings=wide)
    assert set(cases[["file", "N", "S"]].itertuples(index=False)) == {("b.csv", "7", "8")}
    assert (len(cases), episodes.cases.sum(), "--cases" in messages) == (len(episodes), 15, False)


def test_rows_are_found_across_blocks_under_a_parent_and_by_stratum(run, monkeypatch):
    monkeypatch.setattr(dataframes, "CELLS_PER_BLOCK", 4)
    weeks = pd.date_range("2024-01-01", periods=12, freq="7D")
    table = pd.MultiIndex.from_product([weeks, [*"ABC"], [*"fm"]], names=["date", "region", "sex"]).to_frame(
        index=False
    )
    risen = (table.date == weeks[-1]) & (table.region != "C") & (table.sex == "f")
    fallen = (table.date == weeks[-1]) & (table.region == "A") & (table.sex == "m")
    table.assign(count=1 + 9 * risen - 1 * fallen).to_parquet("measles.parquet")
    Path("regions.csv").write_text("region,parent\nA,P\nB,P\nC,Q\n")
    series = '[series]\nregions = "regions.csv"\nstrata = ["sex"]\n'
    cases, episodes, _ = run(
        {}, "measles.parquet", settings=series + '[[detector]]\nmethod = "ears"\nmin_cases = [15, 1]'
    )
    assert episodes[["place", "cases"]].values.tolist() == [["P", 20]]
    assert cases[["region", "sex", "count"]].values.tolist() == [["A", "f", "10"], ["B", "f", "10"]]


def test_hl7_messages_give_their_own_numbers(run):
    visits = [adt(visit=f"V{number}", complaint="vomiting") for number in range(3)] + [adt(complaint="sprain")]
    orders = [oru(order=f"O{number}", patient=f"P{number}^^^^MR") for number in range(3)]
    cases, _, _ = run({"feed.hl7": batch(*visits, *orders)}, settings=RULE + LABORATORY)
    assert sorted(cases.visit_number + cases.order_number) == ["O0", "O1", "O2", "V0", "V1", "V2"]
    assert set(cases.query("condition == 'influenza'").patient_id) == {"P0", "P1", "P2"}


def test_the_rows_of_real_counts_add_up_to_each_episode(run):
    settings = f"[series]\nregions = '{NEWPORT.with_name('german_states.csv')}'\n"
    cases, episodes, messages = run({}, NEWPORT, "--from", "2011-W30", "--to", "2012-W30", settings=settings)
    assert episodes.cases.max() > 100
    assert cases["count"].astype(int).groupby(cases.episode).sum().to_dict() == episodes.cases.to_dict()
    assert "--cases" not in messages


def test_alarms_of_different_lengths_at_one_close_add_up(run):
    """A has three cases in three weeks, and its neighbour B has five in the last. B's earlier case is in no alarm."""
    rows = ["2024-01-02,C", "2024-03-05,A", "2024-03-12,A", "2024-03-19,A", "2024-03-05,B", *["2024-03-19,B"] * 5]
    Path("regions.csv").write_text("region,neighbours\nA,B\nB,A\nC,\n")
    rule = '[[detector]]\nmethod = "rule"\ncases = 3\nperiods = 3\n'
    settings = f'[series]\nregions = "regions.csv"\n{rule}[[detector]]\nmethod = "ears"\n'
    cases, episodes, _ = run({"measles.csv": "\n".join(["date,region", *rows])}, settings=settings)
    assert cases.episode.value_counts().to_dict() == episodes.cases.to_dict()
    assert cases[cases.episode == episodes.cases.idxmax()].region.value_counts().to_dict() == {"B": 5, "A": 3}
