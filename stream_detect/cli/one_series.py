"""Define and read the options that pick one series and its detectors, for `fit`, `calibrate` and `nowcast`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from stream_detect.cli.options import Command, split_pair
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL, SeriesKey

if TYPE_CHECKING:
    from stream_detect.model.settings.resolved import ResolvedSettings

condition_option = click.option("--condition", metavar="CODE", help="Needed if the files hold more than one.")
region_option = click.option("--region", metavar="CODE", default=TOTAL, help="[default: the total]")
stratum_option = click.option(
    "--stratum", "strata", metavar="NAME=VALUE", multiple=True, help="[default: the total of each]"
)
_detector_option = click.option("--detector", metavar="NAME", help="One of the detectors in the settings.")


def series_options(command: Command) -> Command:
    """Add `--condition`, `--region`, `--stratum` and `--detector` to a command."""
    return condition_option(region_option(stratum_option(_detector_option(command))))


def stratum_values(given: Sequence[str], settings: "ResolvedSettings") -> list[str]:
    """Return a value for each configured stratum from the `--stratum` options. One that is not given is the total."""
    values = dict.fromkeys(settings.strata, TOTAL)
    for text in given:
        name, value = split_pair("--stratum", text, "age_group=15-44")
        if name not in values:
            advice = nearest(name, values) if values else "there is none"
            raise InputError(f"--stratum: {quote(name)} is not in series.strata; {advice}")
        values[name] = value
    return list(values.values())


def only_detector(settings: "ResolvedSettings", name: str | None, method: str | None = None) -> "ResolvedSettings":
    """Return the settings with only the detectors of that name and that method. None stands for any.

    The default detectors that choose their own series are always left out, since they assess few series or none.
    """
    from msgspec import structs

    detectors = [options for options in settings.detector if not options.runs_where_needed]
    detectors = [options for options in detectors if method in (None, options.__struct_config__.tag)]
    if not detectors:
        raise InputError(f'the settings have no [[detector]] with method = "{method}"')
    names = list(dict.fromkeys(options.label for options in detectors))
    if name is not None and name not in names:
        kind = method or "configured"
        raise InputError(f"--detector: {quote(name)} is not a {kind} detector; {nearest(name, names)}")
    chosen = tuple(options for options in detectors if name in (None, options.label))
    return structs.replace(settings, detector=chosen)


def series_name(key: SeriesKey, settings: "ResolvedSettings") -> str:
    """Return the name of a series for a title, such as `measles, region 11, sex F`."""
    codes = zip(("region", *settings.strata), (key.region, *key.strata), strict=True)
    return ", ".join([key.condition, *(f"{name} {code}" for name, code in codes)])
