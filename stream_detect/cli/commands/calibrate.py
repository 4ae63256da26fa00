"""The command `calibrate` helps to choose a CUSUM's threshold for one series."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from stream_detect.cli.one_series import only_detector, series_name, series_options, stratum_values
from stream_detect.cli.options import InputFiles, config_option, files_argument, read_settings, record_format_option
from stream_detect.model.errors import InputError

_THRESHOLDS = (1, 2, 3, 4, 5, 6, 7, 8)
_PROBABILITY, _RISE = 0.1, 1.5
_HEADINGS = {"false_alarm_probability": "false alarm", "run_length": "run length", "detection_probability": "detection"}


class _NumberRange(click.FloatRange):
    """A range of numbers that also refuses NaN, which click's own check lets through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


@click.command()
@files_argument
@config_option
@series_options
@click.option(
    "--from",
    "start",
    metavar="DATE",
    help="Monitoring starts in the period that holds DATE.  [default: calendar.monitor_from, or the last date]",
)
@click.option("--threshold", "thresholds", type=_NumberRange(0.001, 1000), multiple=True, help="[default: 1 to 8]")
@click.option(
    "--probability",
    type=_NumberRange(1e-9, 1, max_open=True),
    help=f"Find the threshold with this false-alarm probability.  [default: the detector's, or {_PROBABILITY}]",
)
@click.option("--horizon", type=click.IntRange(1, 1000), help="Periods for the probabilities.  [default: horizon]")
@click.option(
    "--rise", type=_NumberRange(1, 1000), help=f"The true shift for the delay.  [default: the detector's, or {_RISE}]"
)
@click.option("--simulations", type=click.IntRange(100, 200_000), default=10_000, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@record_format_option
def calibrate(
    files: InputFiles,
    config: Path | None,
    *,
    condition: str | None,
    region: str,
    strata: tuple[str, ...],
    detector: str | None,
    start: str | None,
    thresholds: tuple[float, ...],
    probability: float | None,
    horizon: int | None,
    rise: float | None,
    simulations: int,
    seed: int,
    form: str,
) -> None:
    """Choose a CUSUM's threshold for one series.

    For each threshold, prints the probability of a false alarm, the average run length with no outbreak, and the
    probability and the average delay of an alarm under a lasting rise: by Markov chain, and by simulation.
    """
    from stream_detect.cli.reading import replay_files
    from stream_detect.evaluate.calibration import cusum_chart
    from stream_detect.evaluate.inspection import choose_series, inspect_series

    settings = only_detector(read_settings(config), detector, "cusum")
    values = stratum_values(strata, settings)
    replay = replay_files(files, settings, start, None).first_period_only()
    key = choose_series(replay, condition, region, values)
    inspection, *others = inspect_series(replay, key)
    if others:
        names = ", ".join(one.detector.options.label for one in (inspection, *others))
        raise InputError(f"--detector: is needed, as several CUSUMs watch this series: {names}")
    options = inspection.detector.method.options
    chart = cusum_chart(inspection, horizon or options.horizon)
    probability = probability or options.false_alarm_probability or _PROBABILITY
    rise = rise or (_RISE if options.shift == "estimate" else options.shift)
    found = chart.threshold_for(probability, simulations, seed)
    own = () if options.false_alarm_probability else (options.threshold,)
    shown = sorted({*map(float, thresholds or (*_THRESHOLDS, *own)), found})

    periods = f"{len(chart.horizon)} {settings.calendar.period}s"
    click.echo(
        f"{series_name(key, settings)}: {options.label} over {periods} from {settings.calendar.label(replay.last)}; "
        f"detection and delay at {rise:g} times the expected count",
        err=form == "json",
    )
    _print_rows(chart.table(shown, rise, simulations, seed), form)
    click.echo(
        f"threshold = {math.ceil(found * 1000) / 1000:g} keeps the probability of a false alarm within {periods} to "
        f"{probability:g}",
        err=form == "json",
    )


def _print_rows(rows: Sequence[Mapping[str, float | None]], form: str) -> None:
    from stream_detect.cli.printing import print_json, print_table

    if form == "json":
        print_json(rows)
        return
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    stems = [name.removesuffix("_simulated") for name in names]
    header = [
        "(simulated)" if stem != name and stem in names else _HEADINGS.get(stem, stem)
        for name, stem in zip(names, stems, strict=True)
    ]
    print_table(header, ([row[name] for name in names] for row in rows), digits=3)
