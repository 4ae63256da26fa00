"""Test the command `nowcast`."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect.cli.commands.nowcast import nowcast
from stream_detect.model.errors import InputError, InputWarning
from tests.support.series import DATA, weekly
from tests.support.triangles import reports

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.model.errors.InputWarning")

SALMONELLA = DATA / "salmonella_delays.csv"


def run(*arguments):
    return CliRunner().invoke(nowcast, [*map(str, arguments), "--format", "json"])


def rows(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.exception
    return pd.DataFrame(map(json.loads, result.stdout.splitlines()))


def test_a_nowcast_uses_only_what_was_known_and_comes_near_the_final_counts(tmp_path):
    table = pd.read_csv(SALMONELLA)
    table[table["report_date"] <= "2012-08-20"].to_csv(tmp_path / "known.csv", index=False)
    result = rows(SALMONELLA, "--to", "2012-W33")
    pd.testing.assert_frame_equal(result, rows(tmp_path / "known.csv"))
    final = table.groupby("date")["count"].sum()[result["date"]].to_numpy()
    assert result["period"].iloc[-1] == "2012-W33"
    assert np.abs(result["estimate"] - final).sum() < 0.5 * (final - result["so_far"]).sum()


def test_a_week_whose_reports_are_only_partly_in_the_file_is_left_out(tmp_path):
    table = reports(np.tile([10, 50, 40], (40, 1)))
    table[table["report_date"] <= "2010-10-06"].to_csv(tmp_path / "cases.csv", index=False)  # This is in W40.
    assert rows(tmp_path / "cases.csv")["period"].tolist() == ["2010-W38", "2010-W39"]


def test_a_parent_is_the_sum_of_its_regions(tmp_path):
    parts = {"a": [10, 30], "b": [20, 60], "c": [100, 300]}
    table = pd.concat(reports(np.tile(cases, (40, 1)), region=region) for region, cases in parts.items())
    table.to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "regions.csv").write_text("region,parent\na,north\nb,north\nc,south\n")
    (tmp_path / "monitor.toml").write_text('[series]\nregions = "regions.csv"')
    result = rows(tmp_path / "cases.csv", "--config", tmp_path / "monitor.toml", "--region", "north")
    assert result[["so_far", "share", "estimate"]].values.tolist() == [[30, 0.25, 120]]


def test_the_command_says_why_it_has_no_nowcast(tmp_path):
    weekly([50] * 30).assign(report_date=lambda table: table["date"]).to_csv(tmp_path / "cases.csv", index=False)
    prompt = run(tmp_path / "cases.csv")
    assert (prompt.exit_code, prompt.stdout) == (0, "")
    assert "no delay" in prompt.stderr
    early = run(SALMONELLA, "--to", "2001-W08").exception
    assert isinstance(early, InputError)
    assert "weeks of reports" in str(early)


def test_report_dates_that_are_absent_swapped_or_often_empty_are_not_taken_for_no_delay(tmp_path):
    table, path = reports(np.tile([10, 50, 40], (40, 1))), tmp_path / "cases.csv"
    table.rename(columns={"report_date": "entered"}).to_csv(path, index=False)
    assert "--column report_date=" in str(run(path).exception)
    assert "swapped" in str(run(path, "--column", "date=entered", "--column", "report_date=date").exception)
    table.assign(report_date=table["report_date"].where(np.arange(len(table)) % 2 == 0)).to_csv(path, index=False)
    with pytest.warns(InputWarning, match="50% of rows have no report date"):
        run(path)


def test_one_mistyped_report_date_closes_no_period(tmp_path):
    table, path = reports(np.tile([10, 50, 40], (40, 1))), tmp_path / "cases.csv"
    table = table[table["report_date"] <= "2010-10-06"].reset_index(drop=True)
    table.astype(str).assign(report_date=lambda t: t["report_date"].mask(t.index == 5, "2011-08-01")).to_csv(path)
    with pytest.warns(InputWarning, match="2011-08-01 stands alone"):
        assert rows(path)["period"].iloc[-1] == "2010-W39"
