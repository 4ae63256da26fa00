"""The options that pick one series and its detectors, for `fit` and `calibrate`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.series import TOTAL, SeriesKey

if TYPE_CHECKING:
    from stream_detect.model.settings.resolved import ResolvedSettings

_OPTIONS = (
    click.option("--condition", metavar="CODE", help="Needed if the files hold more than one."),
    click.option("--region", metavar="CODE", default=TOTAL, help="[default: the total]"),
    click.option("--stratum", "strata", metavar="NAME=VALUE", multiple=True, help="[default: the total of each]"),
    click.option("--detector", metavar="NAME", help="One of the detectors in the settings."),
)


def series_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def stratum_values(given: Sequence[str], settings: "ResolvedSettings") -> list[str]:
    values = dict.fromkeys(settings.strata, TOTAL)
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--stratum: {quote(text)} is not like age_group=15-44")
        if name not in values:
            advice = nearest(name, values) if values else "there is none"
            raise InputError(f"--stratum: {quote(name)} is not in series.strata; {advice}")
        values[name] = value
    return list(values.values())


def only_detector(settings: "ResolvedSettings", name: str | None, method: str | None = None) -> "ResolvedSettings":
    """The setup with just the detectors of that name and that method, where these are given."""
    from msgspec import structs

    detectors = [options for options in settings.detector if method in (None, options.__struct_config__.tag)]
    if not detectors:
        raise InputError(f'the settings have no [[detector]] with method = "{method}"')
    names = list(dict.fromkeys(options.label for options in detectors))
    if name is not None and name not in names:
        raise InputError(
            f"--detector: {quote(name)} is not a {method or 'configured'} detector; {nearest(name, names)}"
        )
    chosen = tuple(options for options in detectors if name in (None, options.label))
    return structs.replace(settings, detector=chosen)


def series_name(key: SeriesKey, settings: "ResolvedSettings") -> str:
    codes = zip(("region", *settings.strata), (key.region, *key.strata), strict=True)
    return ", ".join([key.condition, *(f"{name} {code}" for name, code in codes)])
