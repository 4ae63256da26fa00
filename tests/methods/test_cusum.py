import numpy as np
import pytest

from tests.series import assess, danish_deaths, reference

PAPER = {"method": "cusum", "population": "covariate", "refit_every": 0, "shift": 1.2, "threshold": 4.75}


def test_negative_binomial_chart_matches_r():
    ours = danish_deaths(**PAPER).query("age_group == '75-84'")
    theirs = reference("cusum", "nb_lr")
    np.testing.assert_allclose(ours["expected"], theirs["expected"], rtol=1e-5)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(ours["upper"], theirs["needed"], rtol=1e-5)
    assert (ours["status"] == "alarm").tolist() == (theirs["alarm"] == 1).tolist()
    assert ours.query("status == 'alarm'")["period"].tolist() == ["2008-W02"]


def test_poisson_chart_matches_r():
    ours = danish_deaths(**PAPER, family="poisson").query("age_group == '75-84'")
    theirs = reference("cusum", "poisson_lr")
    np.testing.assert_allclose(ours["expected"], theirs["expected"], rtol=1e-5)
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(ours["upper"], theirs["needed"], rtol=1e-5)
    assert (ours["status"] == "alarm").tolist() == (theirs["alarm"] == 1).tolist()


def test_one_spike_alarms_once():
    result = assess([5] * 261 + [5, 5, 40, 0, 0, 0], last=6, method="cusum")
    assert result["expected"].tolist() == pytest.approx([5] * 6)
    assert result["status"].tolist() == ["ok", "ok", "alarm", "ok", "ok", "ok"]
