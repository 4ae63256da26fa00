"""`stream-detect evaluate`"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from stream_detect.cli.one_series import only_detector
from stream_detect.cli.options import Files, config_option, optional_files_argument, record_format_option, to_option
from stream_detect.model.errors import InputError, warn

if TYPE_CHECKING:
    from stream_detect.evaluate.intervals import Estimate
    from stream_detect.evaluate.scoring import Score
    from stream_detect.evaluate.trial import Trial, TrialAlarms
    from stream_detect.model.settings.resolved import ResolvedSettings

_RUNS, _MOST_RUNS = 100, 500


@dataclass(frozen=True)
class _Request:
    """The options that say which trial to make. None was not given."""

    files: Files
    marked: str | None
    start: str | None
    end: str | None
    shape: Literal["sharp", "slow"] | None
    replicates: int | None
    seed: int | None
    autocorrelation: float | None
    history: int | None


@click.command()
@optional_files_argument
@config_option
@click.option("--detector", metavar="NAME", help="Only this one of the detectors in the settings.")
@click.option("--method", "methods", metavar="NAME", multiple=True, help="A method on its defaults, in their place.")
@click.option("--marked", metavar="COLUMN", help="Add no outbreak, and score those that this column marks with 1.")
@click.option("--from", "start", metavar="DATE", help="Score from here.  [default: once the detectors all run]")
@to_option
@click.option("--shape", type=click.Choice(["sharp", "slow"]), help="Of the outbreaks.  [default: sharp]")
@click.option(
    "--replicates",
    type=click.IntRange(1, 10_000),
    help=f"Runs of each scenario, or copies of the files.  [default: {_RUNS}, or enough for 1,000 outbreaks]",
)
@click.option("--seed", type=click.IntRange(0), help="[default: 0]")
@click.option("--autocorrelation", type=click.FloatRange(0, 0.95), help="Of the simulated weeks.  [default: 0]")
@click.option("--history", type=click.IntRange(1, 575), help="Simulated weeks before monitoring.  [default: 575]")
@click.option(
    "--rate",
    type=click.FloatRange(1e-5, 0.5),
    default=0.005,
    show_default=True,
    help="The false-positive rate at which detectors are compared.",
)
@click.option("--by", type=click.Choice(["size", "scenario"]), default="size", show_default=True)
@click.option("--plot", "picture", type=click.Path(path_type=Path), metavar="OUT.svg", help="Also draw the scores.")
@record_format_option
def evaluate(
    config: Path | None,
    detector: str | None,
    methods: tuple[str, ...],
    *,
    rate: float,
    by: str,
    picture: Path | None,
    form: str,
    **trial_options: Any,
) -> None:
    """Score the detectors on known outbreaks.

    With no file, on 42 simulated scenarios. With files, on outbreaks that are added to their series, or on those that
    --marked names. Prints the false-positive rate, the share of outbreaks detected, the delay and the share of alarms
    that are true, with 95% intervals.
    """
    from stream_detect.cli.output_files import open_output
    from stream_detect.evaluate.plot import RATES, PlottedScores, plot
    from stream_detect.evaluate.scoring import Scoring
    from stream_detect.evaluate.simulation import SCENARIOS

    request = _Request(**trial_options)
    _check(request, rate, by, picture)
    settings = _chosen_settings(config, detector, methods)
    with ExitStack() as outputs:
        drawing = outputs.enter_context(open_output("--plot", picture, request.files)) if picture else None
        trial, title, sizes = _make_trial(request, settings)
        scorings = [Scoring(trial, outcome) for outcome in _run(trial)]
        traces = [
            PlottedScores(each.score(rate), [each.score(rate, size) for size in sizes], each.curve(RATES))
            for each in scorings
        ]
        if drawing:
            drawing.write(plot(title, traces, sizes, settings.calendar.period))
    if by == "size":
        parts = [score for trace in traces for score in trace.by_size if score.outbreaks]
    else:
        parts = [each.score(rate, scenario=number + 1) for each in scorings for number in range(len(SCENARIOS))]
    click.echo(title, err=form == "json")
    overall = [trace.overall for trace in traces]
    if form == "json":
        import msgspec

        click.echo(msgspec.json.Encoder().encode_lines([*overall, *parts]), nl=False)
    else:
        _print_scores(overall, None, sizes, rate, settings.calendar.period)
        _print_scores(parts, by, sizes, rate, settings.calendar.period)


def _check(request: _Request, rate: float, by: str, picture: Path | None) -> None:
    simulated = {"--autocorrelation": request.autocorrelation, "--history": request.history}
    idle: dict[str, object]
    if not request.files:
        idle, when = {"--marked": request.marked, "--from": request.start, "--to": request.end}, "without a FILE"
    else:
        idle, when = {**simulated, "--by scenario": by == "scenario" or None}, "with a FILE"
        if request.marked is not None:
            idle |= {"--shape": request.shape, "--replicates": request.replicates, "--seed": request.seed}
            when = "with --marked"
    for flag, value in idle.items():
        if value is not None:
            raise InputError(f"{flag}: has no effect {when}")
    for flag, number in (("--rate", rate), ("--autocorrelation", request.autocorrelation or 0)):
        if math.isnan(number):  # which is outside no range
            raise InputError(f"{flag}: 'nan' is not a number")
    if not request.files and (request.replicates or 0) > _MOST_RUNS:
        raise InputError(f"--replicates: {request.replicates} is more than the simulation's most, {_MOST_RUNS}")
    if picture and picture.suffix.lower() not in ("", ".svg"):
        raise InputError(f"--plot: {picture} would hold SVG; end its name in .svg")


def _chosen_settings(config: Path | None, detector: str | None, methods: Sequence[str]) -> "ResolvedSettings":
    from msgspec import structs

    from stream_detect.config.settings_file import load_settings
    from stream_detect.methods.registry import find_method

    settings = load_settings(config)
    if not methods:
        return only_detector(settings, detector)
    if detector is not None:
        raise InputError("--detector: has no effect with --method")
    try:
        detectors = tuple(find_method(method).Options() for method in dict.fromkeys(methods))
    except InputError as error:
        raise InputError(f"--method: {error}") from None
    except TypeError as error:
        raise InputError(f"--method: an option has no default ({error}); use a [[detector]] in --config") from None
    return structs.replace(settings, detector=detectors)


def _make_trial(request: _Request, settings: "ResolvedSettings") -> tuple["Trial", str, dict[int, str]]:
    """Also its title, and the names of its sizes."""
    from stream_detect.cli.reading import replay_files
    from stream_detect.evaluate.added_trial import added_trial
    from stream_detect.evaluate.marked_trial import SIZE_BANDS, marked_trial, with_marks
    from stream_detect.evaluate.recorded_reports import record
    from stream_detect.evaluate.simulated_trial import simulated_trial
    from stream_detect.evaluate.simulation import FIRST_MONITORED, SCENARIOS, SIZES, simulate

    shape, seed, sizes = request.shape or "sharp", request.seed or 0, {size: str(size) for size in SIZES}
    if not request.files:
        runs, history = request.replicates or _RUNS, request.history or FIRST_MONITORED - 1
        trial = simulated_trial(simulate(runs, seed, shape, request.autocorrelation or 0), settings, history, seed)
        title = f"{len(SCENARIOS)} simulated scenarios, {runs} runs of each, {shape} outbreaks, seed {seed}"
        title += f", autocorrelation {request.autocorrelation:g}" if request.autocorrelation else ""
        return trial, title + (f", {history} weeks of history" if request.history else ""), sizes

    for options in settings.detector:
        if options.needs_population and not settings.population.given:
            raise InputError(f"--method: {options.label} needs a population: name a file in series.population")
    if request.marked is None:
        replay = replay_files(request.files, settings, request.start, request.end)
        trial = added_trial(record(replay, replay.settings, replay.series_sources), request.replicates, seed, shape)
        what = f"{shape} outbreaks added to {trial.copies:,} cop{'y' if trial.copies == 1 else 'ies'} of"
    else:
        replay = replay_files(request.files, with_marks(settings, request.marked), request.start, request.end)
        trial, what = marked_trial(replay, settings), "marked outbreaks in"
        sizes = {low: f"{low}-{high}" for low, high in pairwise(SIZE_BANDS)} | {SIZE_BANDS[-1]: f"{SIZE_BANDS[-1]}+"}
    first, last = (settings.calendar.label(trial.ledger.monitored[index]) for index in (0, -1))
    series = len(trial.series) // trial.copies
    return trial, f"{len(trial.outbreaks.start):,} {what} {series:,} series, {first} to {last}", sizes


def _run(trial: "Trial") -> list["TrialAlarms"]:
    """The outcomes of the detectors that ran, and of all together if there are several."""
    import sys

    from stream_detect.evaluate.scoring import together
    from stream_detect.evaluate.trial import run_trial

    with click.progressbar(length=len(trial.ledger.monitored), file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        outcomes = run_trial(trial, lambda: bar.update(1))
    ran = [each for each in outcomes if each.assessed.any()]
    failures = [
        f"{each.detector}: {each.reasons.most_common(1)[0][0] if each.reasons else 'watches none of these conditions'}"
        for each in outcomes
        if not each.assessed.any()
    ]
    if not ran:
        raise InputError("\n".join(["no detector can run", *failures]))
    for failure in failures:
        warn(f"could not run, and has no score: {failure}")
    for each in ran:
        if each.failures:
            periods = f"{len(each.failures)} of {len(each.assessed)} {trial.ledger.settings.calendar.period}s"
            warn(f"{each.detector} failed in {periods}, which are left out of its scores: {each.failures[-1]}")
        if (share := 1 - each.assessed.mean()) > 0:
            warn(f"{each.detector} did not assess {share:.1%} of the counts, which are left out of its scores")
    return [*ran, together(ran)] if len(ran) > 1 else ran


def _print_scores(scores: Sequence["Score"], by: str | None, sizes: Mapping[int, str], rate: float, unit: str) -> None:
    from stream_detect.cli.printing import print_table

    if not scores:
        return
    click.echo()
    figures = ["false positives %", "detected %", f"delay in {unit}s", "true alarms %", f"detected at {100 * rate:g}%"]
    print_table(
        ["detector", *([by] if by else []), "outbreaks", *figures],
        (
            [
                score.detector,
                *([score.scenario or sizes[score.size or 0]] if by else []),
                score.outbreaks,
                _shown(score.false_positive_rate, 100, 2),
                _shown(score.detection, 100, 1),
                _shown(score.delay, 1, 2),
                _shown(score.true_share, 100, 1),
                _shown(score.detection_at_rate, 100, 1),
            ]
            for score in scores
        ),
    )


def _shown(estimate: "Estimate | None", scale: int, digits: int) -> str:
    if estimate is None:
        return ""
    numbers = (estimate.value, estimate.low, estimate.high)
    value, *ends = (f"{scale * number:.{digits}f}" for number in numbers if number is not None)
    return f"{value} ({'-'.join(ends)})" if ends else value
