"""`fit`, `calibrate` and `compare` agree with published figures, with R and with `detect`."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.cli import main
from tests.support.series import DATA, REFERENCE, side_by_side, weekly

DEATHS = DATA / "danish_deaths.csv"
PAPER = 'method = "cusum"\npopulation = "covariate"\nrefit_every = 0\nshift = 1.2\nthreshold = 4.75'
ELDERLY = ("--stratum", "age_group=75-84", "--from", "2007-10-01")


@pytest.fixture
def run(tmp_path):
    def invoke(command, reports, detectors, *arguments, status=0):
        settings = "".join(f"[[detector]]\n{detector}\n" for detector in detectors)
        if isinstance(reports, pd.DataFrame):
            reports.to_csv(tmp_path / "cases.csv", index=False)
            reports = tmp_path / "cases.csv"
        else:
            settings += f"[series]\nstrata = ['age_group']\npopulation = '{DEATHS}'\n"
        (tmp_path / "monitor.toml").write_text(settings)
        result = CliRunner().invoke(main, [command, str(reports), "--config", f"{tmp_path}/monitor.toml", *arguments])
        assert result.exit_code == status, result.output
        return result

    return invoke


def numbers(output, row):
    return [float(cell) for cell in re.search(rf"^{re.escape(row)} +(-?\d.*)", output, re.MULTILINE)[1].split()]


def records(result):
    return pd.DataFrame(map(json.loads, result.stdout.splitlines()))


def test_fit_prints_the_coefficients_of_hoehle_and_mazick(run):
    output = run("fit", DEATHS, [PAPER], *ELDERLY, "--to", "2008-W02").stdout
    assert "cusum: alarm\n261 weeks from 2002-W40 to 2007-W39" in output
    assert "a = 0.00197" in output
    assert numbers(output, "intercept")[0] == pytest.approx(10.49, abs=0.005)
    assert numbers(output, "trend (a day since 1970)")[0] == pytest.approx(-9.54e-5, abs=5e-8)
    assert numbers(output, "population")[0] == pytest.approx(-1.24e-5, abs=5e-8)
    expected, low, high = numbers(output, "expected")
    assert low < expected == 339.89 < high
    assert numbers(output, "excess") == pytest.approx([384 - expected, 384 - high, 384 - low])


@pytest.mark.parametrize(
    "detector",
    [
        'method = "multiscale"',
        'method = "farrington"',
        'method = "improved_farrington"\npopulation_offset = true',
        'method = "cusum"\npopulation = "offset"\nharmonics = 2\nrefit_every = 7',
    ],
)
def test_the_interval_of_fit_is_centred_on_what_the_kernel_expects(run, detector):
    expected, low, high = numbers(run("fit", DEATHS, [detector], *ELDERLY).stdout, "expected")
    assert np.sqrt(low * high) == pytest.approx(expected, abs=0.011)
    assert 1.01 < high / expected < 1.1


def test_fit_gives_a_constant_rate_its_textbook_interval(run):
    chart = 'method = "cusum"\ntrain_periods = 25\nharmonics = 0\ntrend = false'
    output = run("fit", weekly([4] * 25 + [9]), [chart]).stdout
    assert numbers(output, "expected") == pytest.approx(4 * np.exp([0, -0.196, 0.196]), abs=0.005)


def test_fit_says_why_a_detector_has_no_table(run):
    methods = ["farrington", "improved_farrington", "cusum", "return_period", "ears"]
    detectors = [*(f'method = "{method}"' for method in methods), 'method = "farrington"\nname = "long"\nyears = 9']
    output = run("fit", weekly([0] * 270 + [1]), detectors, "--from", "2015-03-09").stdout
    assert output.count("no finite fit") == 3
    assert output.count("not a regression") == 2
    assert "long: not_assessed (needs 473 weeks of history, holds 270)" in output


def test_fit_prints_return_levels(run):
    output = run("fit", DEATHS, ['method = "return_period"'], "--from", "2008-12-01").stdout
    lower, upper, band_low, band_high = numbers(output, "   10")
    assert 0 < lower < band_low < upper < band_high


def test_calibrate_matches_r_by_chain_and_by_simulation(run):
    theirs = pd.read_csv(REFERENCE / "run_length.csv")
    result = run("calibrate", DEATHS, [PAPER], *ELDERLY, "--format", "json")
    ours = records(result).set_index("threshold")
    for name in ("false_alarm_probability", "false_alarm_probability_simulated"):
        assert ours.loc[theirs["threshold"], name].tolist() == pytest.approx(theirs.iloc[:, 1].tolist(), abs=0.01)
    np.testing.assert_allclose(ours["delay"], ours["delay_simulated"], rtol=0.05)
    np.testing.assert_allclose(ours.loc[:5, "run_length"], ours.loc[:5, "run_length_simulated"], rtol=0.1)
    assert "threshold = 4.7" in result.stderr


def test_calibrate_finds_a_glr_threshold_by_simulation(run):
    table, chart = weekly(np.random.default_rng(0).poisson(3, 262)), 'method = "cusum"\nshift = "estimate"'
    options = ("--horizon", "10", "--simulations", "500", "--probability", "0.2", "--threshold", "1")
    ours = records(run("calibrate", table, [chart], *options, "--format", "json"))
    assert ours["false_alarm_probability"].isna().all()
    assert ours["false_alarm_probability_simulated"].tolist()[1] == pytest.approx(0.2, abs=0.05)
    assert ours["delay_simulated"].is_monotonic_increasing
    assert "false alarm  run length  detection  delay" in run("calibrate", table, [chart], *options).stdout


def test_compare_counts_what_detect_reports(run):
    counts = np.random.default_rng(0).negative_binomial(2, 0.3, (60, 3))
    table = pd.concat(side_by_side(counts).assign(condition=name) for name in "ab")
    second = {"method": "cusum", "train_periods": 20, "threshold": 1, "conditions": ["b"]}
    status = detect(table, {"detector": [{"method": "ears"}, second]}).pivot(
        index=["condition", "region", "date"], columns="method", values="status"
    )
    cells = pd.crosstab(status["ears"], status["cusum"]).loc[["alarm", "ok"], ["alarm", "ok"]].to_numpy()
    assert cells.min() > 0
    detectors = ['method = "ears"', "\n".join(f"{key} = {json.dumps(value)}" for key, value in second.items())]
    ours = records(run("compare", table, detectors, "--format", "json")).iloc[0]
    assert ours[["both", "only_first", "only_second", "neither"]].tolist() == cells.ravel().tolist()
    assert ours["left_out"] == 4 * (60 - 9) + 4 * (20 - 9)
    assert ours["agreement"] == pytest.approx(cells.trace() / cells.sum())
    assert numbers(run("compare", table, detectors).stdout, "ears alarm") == cells[0].tolist()


def test_detectors_that_cannot_run_do_not_agree_and_ears_is_suggested(run):
    result = run("compare", weekly([1] * 20), ['method = "cusum"', 'method = "farrington"'])
    assert "never assessed the same series" in result.stdout
    assert 'method = "ears"' in result.stderr


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("fit", [], "--condition: is needed, as there are several; valid: flu, mumps"),
        ("fit", ["--condition", "flue"], "did you mean 'flu'"),
        ("fit", ["--condition", "flu", "--region", "north"], "--region: 'north' has no report"),
        ("fit", ["--stratum", "sex=f"], "'sex' is not in series.strata"),
        ("fit", ["--detector", "cusun"], "did you mean 'cusum'"),
        ("fit", ["--condition", "flu"], "needs 261 weeks of history, holds 19"),
        ("calibrate", ["--condition", "flu"], "needs 261 weeks of history, holds 19"),
        ("calibrate", ["--threshold", "nan"], "not a number"),
        ("compare", [], "has only the detector 'cusum'"),
    ],
)
def test_a_wrong_choice_is_refused_with_its_cause(run, command, arguments, message):
    table = pd.concat(weekly([1] * 20, condition=name) for name in ("flu", "mumps"))
    assert message in run(command, table, ['method = "cusum"'], *arguments, status=2).stderr
