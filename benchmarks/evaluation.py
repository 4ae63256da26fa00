"""Print the tables of docs/evaluation.md, and exit with 1 if a target is missed.

Run it as `python -m benchmarks.evaluation [PART...]`. The part `methods` also draws docs/evaluation.svg.
The parts are methods, seeds, harder, p_values, discoveries, misfits, real and speed; by default, all. Only `speed`
needs a quiet machine. Nothing was tuned on these seeds.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from benchmarks.methods import close_seconds, in_own_process, timed
from stream_detect import datasets, detect
from stream_detect.config.settings_file import build_settings
from stream_detect.evaluate.intervals import IntervalEstimate
from stream_detect.evaluate.scoring import Score
from stream_detect.evaluate.simulated_trial import simulated_trial
from stream_detect.evaluate.simulation import SCENARIOS, simulate
from stream_detect.evaluate.trial import NEVER, QUIET, Trial, TrialAlarms, run_trial
from stream_detect.methods.base import Flags
from stream_detect.methods.registry import OUTBREAK_METHODS

Targets = Iterator[tuple[str, bool]]  # Each target comes with whether it was met.

_ROOT = Path(__file__).parents[1]
_DATA = _ROOT / "tests" / "data"
_SEED, _MORE_SEEDS = 8401, (8402, 8403, 8404, 8405)
_OURS, _RIVAL, _ALPHA, _LEAD = "multiscale", "improved_farrington", 0.005, 0.06
_FIGURES = ["False positives %", "Detected %", "Delay", "True alarms %", "Detected at 0.5%"]


def detector(method: str, **options: object) -> str:
    return f'[[detector]]\nmethod = "{method}"\n' + "".join(f"{name} = {value!r}\n" for name, value in options.items())


def evaluate(settings: str, *arguments: object) -> list[Score]:
    """Run the command `evaluate` with these settings, and return its scores."""
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "monitor.toml")).write_text(settings)
        command = [sys.executable, "-m", "stream_detect", "evaluate", "--config", config, "--format", "json"]
        result = subprocess.run([*map(str, command), *map(str, arguments)], capture_output=True, check=False)
    if result.returncode:
        sys.exit(result.stderr.decode())
    return msgspec.json.Decoder(Score).decode_lines(result.stdout)


def overall(scores: Iterable[Score]) -> dict[str, Score]:
    return {score.detector: score for score in scores if score.size is None and score.scenario is None}


def shown(estimate: IntervalEstimate | None, scale: int = 100, digits: int = 1, interval: bool = False) -> str:
    if estimate is None:
        return "–"
    ends = (estimate.low, estimate.high) if interval and estimate.low is not None else ()
    value, *ends = (f"{scale * number:.{digits}f}" for number in (estimate.value, *ends))
    return f"{value} ({'–'.join(ends)})" if ends else value


def figures(score: Score) -> list[str]:
    return [
        shown(score.false_positive_rate, digits=2),
        shown(score.detection),
        shown(score.delay, 1, 2),
        shown(score.true_share),
        shown(score.detection_at_rate, interval=True),
    ]


def paired(ours: Score, theirs: Score) -> list[str]:
    return [f"{one.split()[0]}, {other.split()[0]}" for one, other in zip(figures(ours), figures(theirs), strict=True)]


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    print("", lines[0], "|---" + "|--:" * (len(header) - 1) + "|", *lines[1:], "", sep="\n", flush=True)


def lead(ours: Score, theirs: Score) -> float:
    """Return how much more of the outbreaks `ours` detects at the same false-positive rate."""
    return ours.detection_at_rate.value - theirs.detection_at_rate.value


def methods() -> Targets:
    """Score every method on its defaults."""
    every = (f"--method={name}" for name in OUTBREAK_METHODS)
    scores = evaluate("", *every, "--seed", _SEED, "--plot", _ROOT / "docs" / "evaluation.svg")
    whole = overall(scores)
    default = overall(evaluate("", "--seed", _SEED))["(any)"]
    rows = [[f"`{name}`", *figures(whole[name])] for name in OUTBREAK_METHODS]
    table(["Method", *_FIGURES], [*rows, ["The default detectors together", *figures(default)]])
    sizes = sorted({score.size for score in scores if score.size})
    found = {(score.detector, score.size): shown(score.detection_at_rate, digits=0) for score in scores}
    table(["Size", *sizes], ([f"`{name}`", *(found[name, size] for size in sizes)] for name in (_OURS, _RIVAL)))
    trial, results = simulated([{"method": _OURS}, {"method": _RIVAL}], 100)
    rows, outbreaks = [], trial.outbreaks
    for result in results:
        delay = np.where(outbreaks.cells >= 0, result.raised, NEVER).min(axis=0) - outbreaks.start
        rows.append([f"`{result.detector}`", *(f"{100 * (delay <= weeks).mean():.1f}" for weeks in range(3))])
    table(["Detected % by the end of", "The first week", "The second", "The third"], rows)
    gain = lead(whole[_OURS], whole[_RIVAL])
    yield f"a lead of {100 * gain:.1f} points; at least 6", gain >= _LEAD


def seeds() -> Targets:
    """Compare the two leading methods on more seeds, overall and by scenario."""
    rows, leads, rates = [], [], []
    for seed in _MORE_SEEDS:
        scores = evaluate(detector(_OURS) + detector(_RIVAL), "--seed", seed, "--by", "scenario")
        ours, theirs = ([score for score in scores if score.detector == name] for name in (_OURS, _RIVAL))
        leads.append([lead(*pair) for pair in zip(ours, theirs, strict=True)])
        rates.append([score.false_positive_rate.value / _ALPHA for score in ours])
        rows.append([seed, *paired(ours[0], theirs[0]), f"{100 * _ALPHA * max(rates[-1][1:]):.2f}"])
    table(["Seed", *_FIGURES, "Worst scenario's false positives %"], rows)
    gains, times = np.array(leads), np.array(rates)
    by_scenario = 100 * gains[:, 1:].mean(axis=0)
    print("The lead in each row of scenarios:", by_scenario.reshape(7, -1).mean(axis=1).round(1))
    print("Behind in:", {int(each) + 1: f"{by_scenario[each]:.1f}" for each in np.flatnonzero(by_scenario <= 0)})
    yield f"the least lead is {100 * gains[:, 0].min():.1f} points; at least 6", gains[:, 0].min() >= _LEAD
    yield f"false positives reach {times[:, 0].max():.2f} times alpha; under 1.5", times[:, 0].max() < 1.5
    yield f"in a scenario they reach {times[:, 1:].max():.2f} times alpha; under 3", times[:, 1:].max() < 3


def harder() -> Targets:
    """Compare them with slow outbreaks, autocorrelation, a short history, daily periods and reassessment."""
    both, rows = detector(_OURS) + detector(_RIVAL), []
    cases = [  # The two flags say whether the lead and the rate are targets.
        ("Slow outbreaks", both, ["--shape", "slow"], True, True),
        ("Autocorrelation 0.3", both, ["--autocorrelation", 0.3], True, True),
        ("Autocorrelation 0.5", both, ["--autocorrelation", 0.5], True, True),
        ("Autocorrelation 0.8", both, ["--autocorrelation", 0.8], False, False),
        ("One year of history", detector(_OURS) + detector(_RIVAL, years=1), ["--history", 52], True, True),
        ("Daily periods", f'calendar.period = "day"\n{both}', ["--replicates", 25], False, True),
        ("`reassess = 4`", detector(_OURS, reassess=4) + detector(_RIVAL, reassess=4), [], False, True),
    ]
    for name, settings, arguments, must_lead, must_hold in cases:
        whole = overall(evaluate(settings, "--seed", _SEED, *arguments))
        ours, theirs = whole[_OURS], whole[_RIVAL]
        rows.append([name, *paired(ours, theirs)])
        if must_lead:
            yield f"{name}: a lead of {100 * lead(ours, theirs):.1f} points; at least 6", lead(ours, theirs) >= _LEAD
        if must_hold:
            times = ours.false_positive_rate.value / _ALPHA
            yield f"{name}: false positives are {times:.2f} times alpha; under 1.5", times < 1.5
    table(["", *_FIGURES], rows)


def simulated(detectors: list[dict[str, Any]], runs: int, **options: Any) -> tuple[Trial, list[TrialAlarms]]:
    history = options.pop("history", 575)
    trial = simulated_trial(simulate(runs, _SEED, **options), build_settings({"detector": detectors}, Path()), history)
    return trial, run_trial(trial)


def p_values() -> Targets:
    """Count small p-values in quiet weeks. `min_cases` is off, as it would hide those of sparse series."""
    alphas, rows = (0.05, 0.01, _ALPHA, 0.001, 0.0001), []
    cases = {"As published": {}, "Autocorrelation 0.5": {"autocorrelation": 0.5}, "One year": {"history": 52}}
    for name, options in cases.items():
        trial, (result,) = simulated([{"method": _OURS, "min_cases": [0, 1]}], 300, **options)
        quiet = result.assessed & (trial.outbreaks.cells == QUIET)
        weeks, cells = np.bincount(trial.scenario, quiet.sum(axis=0)), []
        for alpha in alphas:
            false = np.bincount(trial.scenario, (quiet & (-result.evidence < alpha)).sum(axis=0)) / alpha
            whole, worst = false.sum() / weeks.sum(), (false / weeks).max()
            cells.append(f"{whole:.2f} ({worst:.1f})")
            if not options and alpha >= 0.001:
                yield f"p < {alpha}: {cells[-1]} times as often as due; under 1.5 (3)", whole < 1.5 and worst < 3
        rows.append([name, *cells])
    table(["`alpha`", *alphas], rows)


def discoveries() -> Targets:
    """Average the false share of a scenario's alarms in a week, which is taken as 0 if there is no alarm."""
    detectors = [{"method": _OURS, "name": fdr, "fdr": fdr} for fdr in ("none", "bh", "by")]
    (trial, results), rows = simulated(detectors, 100), []
    cells = trial.outbreaks.cells

    def by_condition(flags: Flags) -> Any:
        return flags.reshape(len(flags), len(SCENARIOS), -1).sum(axis=2)

    for result in results:
        alarm = result.raised != NEVER
        share = (by_condition(alarm & (cells == QUIET)) / by_condition(alarm).clip(1)).mean()
        found = (alarm & (cells >= 0)).any(axis=0).mean()
        rows.append([f'`"{result.detector}"`', f"{100 * share:.1f}", f"{100 * found:.1f}"])
        if result.detector != "none":
            yield f"{result.detector}: {100 * share:.1f}% false discoveries; under 1.5 times level", share < 0.075
    table(["`fdr`", "False discoveries %", "Detected %"], rows)


def misfits() -> Targets:
    """Count false alarms on kinds of series that the simulation lacks: 200 of each, in the last 130 of 420 weeks."""
    random, weeks, shape = np.random.default_rng(_SEED), np.arange(420)[:, None], (420, 200)
    of_year, dates, rows = weeks % 52.18, pd.date_range("2010-01-04", periods=len(weeks), freq="7D", name="date"), []
    means = {
        "Noise in proportion to a seasonal mean": np.exp(4.6 + np.sin(weeks / 8.305)) * random.gamma(20, 0.05, shape),
        "A peak of six weeks each winter": 1 + 200 * np.exp(-((of_year - 6) ** 2) / 18),
        "A wandering level": 50 * np.exp(random.normal(0, 0.03, shape).cumsum(axis=0)),
        "Growth of 1.2% a week": 2 * np.exp(0.012 * weeks),
        "Two years at a fifth, then back": np.where((weeks > 200) & (weeks < 300), 10, 50),
        "A dip at Christmas, then the backlog": np.select([of_year > 50.2, of_year < 1], [40, 140], 100),
        "A decline that levels off": 1 + 300 * np.exp(-0.015 * weeks),
        "Rare household clusters": 0.5 + (random.random(shape) < 0.05) * random.exponential(4, shape),
    }
    for name, mean in means.items():
        counts = pd.DataFrame(random.poisson(mean, shape), dates).rename_axis(columns="region").stack().rename("count")
        settings = {"detector": [{"method": _OURS}, {"method": _RIVAL}]}
        result = detect(counts.reset_index(), settings, start=dates[-130].date()).query("region != '*'")
        rates = 100 * (result["status"] == "alarm").groupby(result["method"]).mean()
        rows.append([name, f"{rates[_OURS]:.1f}", f"{rates[_RIVAL]:.1f}"])
    table(["Weeks in alarm %", f"`{_OURS}`", f"`{_RIVAL}`"], rows)
    yield from ()


def real() -> Targets:
    """Score the methods on real series, with added outbreaks and with marked ones."""
    both, short = detector(_OURS) + detector(_RIVAL), detector(_OURS) + detector(_RIVAL, years=2)
    cases = [
        ("Salmonella Newport, 16 states", Path(datasets.__file__).with_name("salmonella_newport.csv"), both),
        ("Salmonella Agona", _DATA / "salmonella_agona.csv", short),
        ("All salmonella, by report date", _DATA / "salmonella_delays.csv", f'calendar.count_on="report_date"\n{both}'),
        ("Deaths, 8 age groups", _DATA / "danish_deaths.csv", f'series.strata = ["age_group"]\n{both}'),
        ("Influenza, 140 districts", _DATA / "influenza_districts.csv", both),
    ]
    rows = []
    for name, path, settings in cases:
        low, high = (overall(evaluate(settings, path, "--seed", _SEED, "--rate", rate)) for rate in (_ALPHA, 0.02))
        rows.append([name, *paired(low[_OURS], low[_RIVAL]), paired(high[_OURS], high[_RIVAL])[-1]])
    table(["", *_FIGURES, "at 2%"], rows)
    one_year = detector(_OURS) + detector(_RIVAL, years=1) + detector("farrington", years=1) + detector("ears")
    marked = overall(evaluate(one_year, _DATA / "rki_outbreaks.csv", "--marked", "outbreak"))
    rows = [
        [f"`{name}`", score.outbreaks, *figures(score)] for name, score in marked.items() if name in OUTBREAK_METHODS
    ]
    table(["Method", "Outbreaks", *_FIGURES], rows)
    yield from ()


def speed() -> Targets:
    """Time the whole simulation for each method, and one close for the two leading methods."""
    for method in OUTBREAK_METHODS:
        evaluate("", "--method", method, "--replicates", 1)  # This compiles the kernels.
        seconds = timed(partial(evaluate, "", "--method", method, "--seed", _SEED), time.perf_counter)
        yield f"{method}: the whole simulation takes {seconds:.0f} s; under 60", seconds < 60
    rounds = [(in_own_process(close_seconds, _OURS), in_own_process(close_seconds, _RIVAL)) for _ in range(3)]
    ours, theirs = (1e6 * median(each) for each in zip(*rounds, strict=True))
    times = median(one / other for one, other in rounds)
    yield f"a series and week takes {ours:.1f} µs against {theirs:.1f} µs, {times:.2f} times; at most 3", times <= 3


def main(*names: str) -> int:
    parts = {part.__name__: part for part in (methods, seeds, harder, p_values, discoveries, misfits, real, speed)}
    if unknown := set(names) - set(parts):
        sys.exit(f"no such part: {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    missed = False
    for name in names or parts:
        print(f"## {name}", flush=True)
        for target, met in parts[name]():
            print(f"{target}: {'met' if met else 'MISSED'}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
