"""`evaluate` scores detectors on the simulation, on outbreaks added to a user's series, and on marked outbreaks."""

import json
import warnings
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from stream_detect import detect
from stream_detect.cli import main
from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.plot import draw_scores
from stream_detect.evaluate.scoring import Scorer
from stream_detect.evaluate.simulated_trial import simulated_trial
from stream_detect.evaluate.simulation import simulate
from stream_detect.evaluate.trial import run_trial
from tests.support.series import DATA, side_by_side, weekly

RKI = DATA / "rki_outbreaks.csv"
RIVALS = ("--method", "multiscale", "--method", "improved_farrington")
MULTISCALE = "[[detector]]\nmethod = 'multiscale'\n"


@pytest.fixture
def evaluate(tmp_path):
    def invoke(*arguments, settings="", status=0):
        (tmp_path / "monitor.toml").write_text(settings)
        if arguments and isinstance(arguments[0], pd.DataFrame):
            arguments[0].to_csv(tmp_path / "cases.csv", index=False)
            arguments = (tmp_path / "cases.csv", *arguments[1:])
        result = CliRunner().invoke(main, ["evaluate", "--config", f"{tmp_path}/monitor.toml", *map(str, arguments)])
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def scores(evaluate):
    """Return a function that runs the command and gives its records by detector, with each figure's value."""

    def invoke(*arguments, settings=""):
        lines = evaluate(*arguments, "--format", "json", settings=settings).stdout.splitlines()
        table = pd.json_normalize([json.loads(line) for line in lines]).dropna(axis=1, how="all")
        return table.rename(columns=lambda name: name.removesuffix(".value")).set_index("detector")

    return invoke


def overall(table):
    return table[~table.index.duplicated()]


def quiet_counts(weeks=320, series=10, mean=50):
    return np.random.default_rng(0).poisson(mean, (weeks, series))


def test_multiscale_leads_by_six_points_with_honest_false_positive_rates(scores):
    table = scores(*RIVALS, "--replicates", 30, "--seed", 11, "--by", "scenario")
    ours, theirs = table.loc["multiscale"], overall(table).loc["improved_farrington"]
    assert theirs["detection_at_rate"] == pytest.approx(0.41, abs=0.03)
    assert ours["detection_at_rate"].iloc[0] >= theirs["detection_at_rate"] + 0.06
    assert ours["scenario"].iloc[1:].tolist() == list(range(1, 43))
    assert ours["false_positive_rate"].iloc[0] < 1.5 * 0.005
    assert ours["false_positive_rate"].max() < 3 * 0.005


@pytest.mark.parametrize("harder", [("--shape", "slow"), ("--autocorrelation", 0.5), ("--history", 52)], ids=str)
def test_multiscale_holds_in_harder_cases(scores, harder):
    rival = f"[[detector]]\nmethod = 'improved_farrington'\nyears = {1 if '--history' in harder else 5}"
    table = overall(scores(*harder, "--replicates", 10, "--seed", 12, settings=MULTISCALE + rival))
    assert table.loc["multiscale", "false_positive_rate"] < 1.5 * 0.005
    assert table.loc["multiscale", "detection_at_rate"] > table.loc["improved_farrington", "detection_at_rate"]


def test_the_scores_are_those_of_detect_on_the_same_counts(scores):
    simulation = simulate(2, seed=5)
    table = side_by_side(simulation.counts)
    result = detect(table, start=table["date"].iloc[575].date()).query("region != '*'")
    outbreak, past, start = simulation.outbreak[575:] > 0, simulation.past[575:] > 0, simulation.start - 575
    ours = scores("--replicates", 2, "--seed", 5)
    for method, rows in result.groupby("method"):
        alarm = rows.pivot(index="date", columns="region", values="status").to_numpy() == "alarm"
        found, score = (alarm & outbreak).any(axis=0), ours.loc[method]
        assert score["false_positive_rate"].iloc[0] == pytest.approx(alarm[~outbreak & ~past].mean())
        assert score["detection"].tolist() == pytest.approx(
            [found.mean(), *(found[simulation.size == size].mean() for size in range(1, 11))]
        )
        assert score["delay"].iloc[0] == pytest.approx(((alarm & outbreak).argmax(axis=0) - start)[found].mean())
        assert score["true_share"].iloc[0] == pytest.approx((outbreak | past)[alarm].mean())


def test_it_prints_intervals_and_draws_each_detector(evaluate, tmp_path):
    lines = evaluate("--replicates", 1, "--plot", tmp_path / "out.svg").stdout.splitlines()
    assert lines[0] == "42 simulated scenarios, 1 runs of each, sharp outbreaks, seed 0"
    assert [line.split()[0] for line in lines[3:6]] == ["multiscale", "cusum", "(any)"]
    assert lines[3].count("(") == 5
    picture = ElementTree.parse(tmp_path / "out.svg")
    assert {"multiscale", "cusum", "Outbreaks detected"} < {text.text for text in picture.iterfind(".//{*}text")}
    dots = Counter(each.get("style").split(";")[0] for each in picture.iterfind(".//{*}use"))
    assert [dots[f"fill: {colour}"] > 10 for colour in ("#0072b2", "#d55e00", "#009e73")] == [True] * 3


def test_the_figure_keeps_a_users_text_as_text_and_is_the_same_each_time(tmp_path):
    settings = build_settings({"detector": [{"method": "ears", "name": "_麻疹"}]}, tmp_path)
    trial = simulated_trial(simulate(1), settings, history=9)
    title, scorers = r"$5 <b> & \frac $", [Scorer(trial, *run_trial(trial))]
    with warnings.catch_warnings(action="error"):
        first, again = (draw_scores(title, scorers, {1: "1", 99: "none"}, "week") for _ in range(2))
    assert first == again
    assert {title, "_麻疹"} < {text.text for text in ElementTree.fromstring(first).iterfind(".//{*}text")}


def test_settings_made_for_real_data_run_on_the_simulation(scores):
    settings = f"""
        series = {{strata = ["age_group"], population = '{DATA / "danish_deaths.csv"}'}}
        detector = [
            {{method = "cusum", population = "covariate", conditions = ["deaths"]}},
            {{method = "multiscale", population_offset = true, exclude = [[2000-01-01, 2020-01-01]]}},
            {{method = "multiscale", name = "controlled", fdr = "bh"}},
            {{method = "multiscale", name = "patient", reassess = 2}},
            {{method = "spatial_cusum", pool = false, simulations = 200}},
        ]"""
    table = overall(scores("--replicates", 2, settings=settings))
    assert table["outbreaks"].tolist() == [84] * 6
    assert table["detection"].min() > 0.1


def test_on_days_the_delay_is_in_days(scores):
    arguments = ("--replicates", 2, "--history", 60, "--method", "multiscale")
    score = scores(*arguments, settings="calendar.period = 'day'").iloc[0]
    assert (score["detection"] > 0.35, 3 < score["delay"] < 10, score["false_positive_rate"] < 0.015) == (True,) * 3


def test_outbreaks_added_to_a_users_series_are_found_by_their_size(scores):
    table = scores(side_by_side(quiet_counts(series=30)), "--method", "multiscale")
    assert table["outbreaks"].iloc[0] == table["outbreaks"].iloc[1:].sum() >= 1000
    assert table["false_positive_rate"].iloc[0] == pytest.approx(0.005, abs=0.0025)
    by_size = table.iloc[1:].set_index("size")["detection"]
    assert by_size[1] < 0.15 < by_size[4] < 0.7 < 0.95 < by_size[10]


def test_the_seed_decides_the_added_outbreaks(evaluate):
    table = side_by_side(quiet_counts(40))
    first, again, other = (
        evaluate(table, "--method", "ears", "--replicates", 2, "--seed", seed).stdout for seed in (1, 1, 2)
    )
    assert first == again != other


def test_added_cases_are_reported_as_late_as_the_real_ones(scores):
    prompt = side_by_side(quiet_counts(160, 4))
    late = prompt.assign(report_date=prompt["date"] + pd.Timedelta(days=17))
    settings = f"{MULTISCALE}{MULTISCALE}name = 'patient'\nreassess = 3"
    table = overall(scores(late, "--replicates", 20, "--from", "2012-01-01", settings=settings))
    assert (table.loc[["multiscale", "patient"], "detection"] > 0.3).all()
    assert (table.loc[["multiscale", "patient"], "delay"] >= 2).all()


@pytest.mark.parametrize(("yes", "no"), [(1, 0), ("TRUE", "FALSE"), ("yes", None), (1.0, None)])
def test_marked_outbreaks_are_scored(scores, yes, no):
    counts, marks = np.full(152, 20), np.full(152, no, dtype=object)
    marks[[80, 81, 82, 120]] = yes
    counts[[82, 100]] = 90
    score = scores(weekly(counts, flag=marks), "--marked", "flag", "--method", "multiscale").iloc[0]
    assert (score["outbreaks"], score["quiet_periods"]) == (2, 96)
    assert score[["false_positive_rate", "detection", "delay", "true_share"]].tolist() == [1 / 96, 0.5, 2, 0.5]


def test_the_published_outbreaks_are_scored_as_detect_finds_them(scores):
    rows = pd.read_csv(RKI, parse_dates=["date"])
    result = detect(rows.drop(columns="outbreak"), {"detector": [{"method": "multiscale"}]})
    result = result.query("status != 'not_assessed'").merge(rows, on=["condition", "date"])
    score = scores(RKI, "--marked", "outbreak", "--method", "multiscale").loc["multiscale"].iloc[0]
    quiet = result.query("outbreak == 0")
    assert score["quiet_periods"] == len(quiet)
    assert score["false_positive_rate"] == pytest.approx((quiet["status"] == "alarm").mean())
    assert (score["outbreaks"], score["detection"] > 0.6) == (6, True)


def test_a_detector_that_cannot_run_has_no_score(evaluate):
    result = evaluate(weekly([5] * 20), "--method", "ears", "--method", "cusum", "--replicates", 1)
    assert "could not run, and has no score: cusum: needs 261 weeks of history" in result.stderr
    assert "cusum" not in result.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--marked", "outbreak"], "--marked: has no effect without a FILE"),
        ([RKI, "--history", 60], "--history: has no effect with a FILE"),
        ([RKI, "--marked", "outbreak", "--seed", 1], "--seed: has no effect with --marked"),
        ([RKI, "--marked", "outbrake"], "no row has 1, true or yes in a column 'outbrake'"),
        ([weekly([1] * 60, flag="maybe"), "--marked", "flag"], "'maybe' in 'flag' is not 1, 0"),
        ([RKI, "--method", "farrington"], "no detector can run\nfarrington: needs 264 weeks"),
        ([RKI, "--replicates", 10_000, "--method", "ears", "--from", "2004-12-20"], "more than 4 monitored weeks"),
        ([side_by_side(quiet_counts(320, 20)), "--replicates", 10_000, "--method", "ears"], "the most is 50,000,000"),
        (["--method", "multiscal"], "did you mean 'multiscale'"),
        (["--replicates", 501], "more than the simulation's most, 500"),
        (["--rate", "nan"], "'nan' is not a number"),
        (["--plot", "out.png"], "end its name in .svg"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(evaluate, arguments, message):
    assert message in evaluate(*arguments, status=2).stderr
