"""The command `fit` shows the baseline of one series."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detect.cli.one_series import only_detector, series_name, series_options, stratum_values
from stream_detect.cli.options import InputFiles, config_option, files_argument, from_option, read_settings, to_option
from stream_detect.model.errors import InputError

if TYPE_CHECKING:
    from stream_detect.evaluate.inspection import Inspection

_RETURN_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000)


@click.command()
@files_argument
@config_option
@series_options
@from_option
@to_option
def fit(
    files: InputFiles,
    config: Path | None,
    condition: str | None,
    region: str,
    strata: tuple[str, ...],
    detector: str | None,
    start: str | None,
    end: str | None,
) -> None:
    """Show the baseline of one series.

    For each detector, prints the baseline with which `detect` assesses the last period: its coefficients, and a 95%
    interval for the expected count and the excess.
    """
    from stream_detect.cli.reading import replay_files
    from stream_detect.evaluate.inspection import choose_series, inspect_series

    settings = only_detector(read_settings(config), detector)
    values = stratum_values(strata, settings)
    replay = replay_files(files, settings, start, end)
    key = choose_series(replay, condition, region, values)
    inspections = inspect_series(replay, key)
    title = f"{series_name(key, settings)}, {settings.calendar.label(replay.last)}"
    if all(inspection.status == "not_assessed" for inspection in inspections):
        reasons = (f"{inspection.detector.options.label}: {inspection.reason}" for inspection in inspections)
        raise InputError("\n".join([f"no detector can assess {title}", *reasons]))
    click.echo(title)
    for inspection in inspections:
        reason = f" ({inspection.reason})" if inspection.reason else ""
        click.echo(f"\n{inspection.detector.options.label}: {inspection.status}{reason}")
        if inspection.status != "not_assessed":
            _print_baseline(inspection)


def _print_baseline(inspection: "Inspection") -> None:
    from stream_detect.cli.printing import print_table
    from stream_detect.evaluate.regression import NoRegressionError, refit_baseline

    figures, calendar = inspection.figures, inspection.history.calendar
    intervals: dict[str, tuple[float | None, float | None]] = {}
    try:
        regression = refit_baseline(inspection)
    except NoRegressionError as error:
        click.echo(f"No coefficients: {error}.")
    else:
        first, last = (calendar.label(int(period)) for period in regression.periods[[0, -1]])
        click.echo(f"{len(regression.periods)} {calendar.period}s from {first} to {last}; {regression.description}")
        click.echo(regression.table)
        intervals["expected"] = regression.low, regression.high
        intervals["excess"] = figures["count"] - regression.high, figures["count"] - regression.low
    names = [name for name in ("count", "expected", "excess", "upper", "statistic") if not math.isnan(figures[name])]
    header = ["", "value", *(("95% from", "to") if intervals else ())]
    print_table(header, ([name, figures[name], *intervals.get(name, (None, None))][: len(header)] for name in names))
    _print_return_levels(inspection)


def _print_return_levels(inspection: "Inspection") -> None:
    """For a `return_period` detector, print the counts that are reached once in so many weeks."""
    import numpy as np

    from stream_detect.cli.printing import print_table
    from stream_detect.methods.return_period.method import ReturnPeriodOptions
    from stream_detect.methods.return_period.return_levels import lower_bound, return_level

    options, history = inspection.detector.options, inspection.history
    if isinstance(options, ReturnPeriodOptions):
        counts = history.counts(options.windows(history.calendar, history.period), inspection.columns)
        sample = counts[~np.isnan(counts)]
        periods = [*(period for period in _RETURN_PERIODS if period < options.max_period), options.max_period]
        click.echo(f"\nThe level reached once in so many weeks, from {len(sample)} baseline weeks:")
        alpha, beta = options.alpha_max, options.beta_max
        rows = ([each, lower_bound(sample, each, alpha), *return_level(sample, each, alpha, beta)] for each in periods)
        print_table(["weeks", "at least", "at most", "95% from", "to"], rows)
