"""The command `evaluate` scores detectors on outbreaks that are known."""

import math
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from stream_detect.cli.one_series import only_detector
from stream_detect.cli.options import (
    InputFiles,
    config_option,
    optional_files_argument,
    record_format_option,
    to_option,
)
from stream_detect.model.errors import InputError, warn

if TYPE_CHECKING:
    from stream_detect.evaluate.intervals import IntervalEstimate
    from stream_detect.evaluate.scoring import Score
    from stream_detect.evaluate.trial import Trial, TrialAlarms
    from stream_detect.model.settings.resolved import ResolvedSettings

_RUNS, _MOST_RUNS = 100, 500


@dataclass(frozen=True)
class _TrialOptions:
    """The options that say which trial to make. An option that was not given is None."""

    files: InputFiles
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
@click.option(
    "--method",
    "methods",
    metavar="NAME",
    multiple=True,
    help="Score this method, on its defaults, in place of the detectors in the settings.",
)
@click.option("--marked", metavar="COLUMN", help="Add no outbreak, and score those that this column marks with 1.")
@click.option("--from", "start", metavar="DATE", help="Score from here.  [default: once the detectors all run]")
@to_option
@click.option("--shape", type=click.Choice(["sharp", "slow"]), help="The shape of the outbreaks.  [default: sharp]")
@click.option(
    "--replicates",
    type=click.IntRange(1, 10_000),
    help=f"Runs of each scenario, or copies of the files.  [default: {_RUNS}, or enough for 1,000 outbreaks]",
)
@click.option("--seed", type=click.IntRange(0), help="[default: 0]")
@click.option("--autocorrelation", type=click.FloatRange(0, 0.95), help="Between simulated weeks.  [default: 0]")
@click.option("--history", type=click.IntRange(1, 575), help="Simulated weeks before monitoring.  [default: 575]")
@click.option(
    "--rate",
    type=click.FloatRange(1e-5, 0.5),
    default=0.005,
    show_default=True,
    help="The false-positive rate at which detectors are compared.",
)
@click.option("--by", type=click.Choice(["size", "scenario"]), default="size", show_default=True)
@click.option("--plot", "plot_path", type=click.Path(path_type=Path), metavar="OUT.svg", help="Also draw the scores.")
@record_format_option
def evaluate(
    config: Path | None,
    detector: str | None,
    methods: tuple[str, ...],
    *,
    rate: float,
    by: str,
    plot_path: Path | None,
    form: str,
    **trial_options: Any,
) -> None:
    """Score the detectors on known outbreaks.

    With no file, on 42 simulated scenarios. With files, on outbreaks that are added to their series, or on those that
    --marked names. Prints the false-positive rate, the share of outbreaks detected, the delay and the share of alarms
    that are true, with 95% intervals.
    """
    from stream_detect.cli.output_files import open_output
    from stream_detect.evaluate.scoring import Scorer
    from stream_detect.evaluate.simulation import SCENARIOS

    request = _TrialOptions(**trial_options)
    _check_options(request, rate, by, plot_path)
    settings = _chosen_settings(config, detector, methods)
    with ExitStack() as outputs:
        drawing = outputs.enter_context(open_output("--plot", plot_path, request.files)) if plot_path else None
        trial, title, sizes = _make_trial(request, settings)
        scorers = [Scorer(trial, alarms) for alarms in _run_detectors(trial)]
        if drawing:
            from stream_detect.evaluate.plot import draw_scores

            drawing.write(draw_scores(title, scorers, sizes, settings.calendar.period))
    overall = [scorer.score(rate) for scorer in scorers]
    if by == "size":
        parts = [score for scorer in scorers for size in sizes if (score := scorer.score(rate, size)).outbreaks]
    else:
        parts = [scorer.score(rate, scenario=number + 1) for scorer in scorers for number in range(len(SCENARIOS))]
    click.echo(title, err=form == "json")
    if form == "json":
        import msgspec

        click.echo(msgspec.json.Encoder().encode_lines([*overall, *parts]), nl=False)
    else:
        _print_scores(overall, None, sizes, rate, settings.calendar.period)
        _print_scores(parts, by, sizes, rate, settings.calendar.period)


def _check_options(request: _TrialOptions, rate: float, by: str, plot_path: Path | None) -> None:
    """Refuse options that the chosen kind of trial would ignore, and values that click cannot check."""
    simulated = {"--autocorrelation": request.autocorrelation, "--history": request.history}
    ignored: dict[str, object]
    if not request.files:
        ignored, when = {"--marked": request.marked, "--from": request.start, "--to": request.end}, "without a FILE"
    else:
        ignored, when = {**simulated, "--by scenario": by == "scenario" or None}, "with a FILE"
        if request.marked is not None:
            ignored |= {"--shape": request.shape, "--replicates": request.replicates, "--seed": request.seed}
            when = "with --marked"
    for flag, value in ignored.items():
        if value is not None:
            raise InputError(f"{flag}: has no effect {when}")
    for flag, number in (("--rate", rate), ("--autocorrelation", request.autocorrelation or 0)):
        if math.isnan(number):  # click's range check lets NaN through.
            raise InputError(f"{flag}: 'nan' is not a number")
    if not request.files and (request.replicates or 0) > _MOST_RUNS:
        raise InputError(f"--replicates: {request.replicates} is more than the simulation's most, {_MOST_RUNS}")
    if plot_path and plot_path.suffix.lower() not in ("", ".svg"):
        raise InputError(f"--plot: {plot_path} would hold SVG; end its name in .svg")


def _chosen_settings(config: Path | None, detector: str | None, methods: Sequence[str]) -> "ResolvedSettings":
    """Return the settings with only the detectors that `--detector` or `--method` chooses."""
    from msgspec import structs

    from stream_detect.config.settings_file import load_settings
    from stream_detect.methods.registry import DEFAULT_DETECTORS, find_options

    settings = load_settings(config)
    if not methods:
        return only_detector(settings, detector)
    if detector is not None:
        raise InputError("--detector: has no effect with --method")
    defaults = [kind for kind in DEFAULT_DETECTORS if not kind().runs_where_needed]
    try:
        kinds = [kind for name in methods for kind in (defaults if name == "default" else [find_options(name)])]
        detectors = tuple(kind() for kind in dict.fromkeys(kinds))
    except InputError as error:
        raise InputError(f"--method: {error}") from None
    except TypeError as error:
        raise InputError(f"--method: an option has no default ({error}); use a [[detector]] in --config") from None
    return structs.replace(settings, detector=detectors)


def _make_trial(request: _TrialOptions, settings: "ResolvedSettings") -> tuple["Trial", str, dict[int, str]]:
    """Return the trial, its title, and the label of each outbreak size."""
    from stream_detect.cli.reading import replay_files
    from stream_detect.config.settings_file import check_detector
    from stream_detect.evaluate.added_trial import added_trial
    from stream_detect.evaluate.marked_trial import SIZE_BANDS, marked_trial, with_marks
    from stream_detect.evaluate.recorded_reports import record_reports
    from stream_detect.evaluate.simulated_trial import simulated_trial
    from stream_detect.evaluate.simulation import FIRST_MONITORED, SCENARIOS, SIZES, simulate

    shape, seed, sizes = request.shape or "sharp", request.seed or 0, {size: str(size) for size in SIZES}
    if not request.files:
        if any(options.needs_map for options in settings.detector):
            raise InputError("the simulated series lie on no map, so a scan needs files of your own to be evaluated")
        runs, history = request.replicates or _RUNS, request.history or FIRST_MONITORED - 1
        trial = simulated_trial(simulate(runs, seed, shape, request.autocorrelation or 0), settings, history, seed)
        title = f"{len(SCENARIOS)} simulated scenarios, {runs} runs of each, {shape} outbreaks, seed {seed}"
        title += f", autocorrelation {request.autocorrelation:g}" if request.autocorrelation else ""
        return trial, title + (f", {history} weeks of history" if request.history else ""), sizes

    for options in settings.detector:
        check_detector(options, settings, f"--method: {options.label}")
    if request.marked is None:
        replay = replay_files(request.files, settings, request.start, request.end)
        trial = added_trial(
            record_reports(replay, replay.settings, replay.series_sources), request.replicates, seed, shape
        )
        what = f"{shape} outbreaks added to {trial.copies:,} cop{'y' if trial.copies == 1 else 'ies'} of"
    else:
        replay = replay_files(request.files, with_marks(settings, request.marked), request.start, request.end)
        trial, what = marked_trial(replay, settings), "marked outbreaks in"
        sizes = {low: f"{low}-{high}" for low, high in pairwise(SIZE_BANDS)} | {SIZE_BANDS[-1]: f"{SIZE_BANDS[-1]}+"}
    first, last = (settings.calendar.label(trial.ledger.monitored[index]) for index in (0, -1))
    series = len(trial.series) // trial.copies
    return trial, f"{len(trial.outbreaks.start):,} {what} {series:,} series, {first} to {last}", sizes


def _run_detectors(trial: "Trial") -> list["TrialAlarms"]:
    """Return the results of the detectors that could run, and of all together if there are several.

    Warn of everything that was not assessed, so that it cannot be taken for a period with no alarm.
    """
    from stream_detect.evaluate.scoring import combine_alarms
    from stream_detect.evaluate.trial import run_trial

    with click.progressbar(length=len(trial.ledger.monitored), file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        results = run_trial(trial, lambda: bar.update(1))
    ran = [each for each in results if each.assessed.any()]
    failures = [
        f"{each.detector}: {each.reasons.most_common(1)[0][0] if each.reasons else 'watches none of these conditions'}"
        for each in results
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
    return [*ran, combine_alarms(ran)] if len(ran) > 1 else ran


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
                _format_estimate(score.false_positive_rate, 100, 2),
                _format_estimate(score.detection, 100, 1),
                _format_estimate(score.delay, 1, 2),
                _format_estimate(score.true_share, 100, 1),
                _format_estimate(score.detection_at_rate, 100, 1),
            ]
            for score in scores
        ),
    )


def _format_estimate(estimate: "IntervalEstimate | None", scale: int, digits: int) -> str:
    if estimate is None:
        return ""
    numbers = (estimate.value, estimate.low, estimate.high)
    value, *ends = (f"{scale * number:.{digits}f}" for number in numbers if number is not None)
    return f"{value} ({'-'.join(ends)})" if ends else value
