"""Turn what a method returns into the figures and reasons of a block of assessments."""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Decision, Flags, Floats, Forecast, Reasons
from stream_detect.model.assessment import FIGURES, Assessments

MISSING = "the count is missing"
INCOMPLETE = "incomplete: part of the count is missing"
ROLLING = "the count is the total of the 7 days that end with this one"
SILENT = "no report at all came for this period"
NO_FORECAST = "the method gave neither an expected count nor a threshold"


class Outcome(NamedTuple):
    """What a method makes of one close.

    Attributes:
        caveats: The words to add to the reason of some alarms, by the index of their series.
        earlier: The new alarms of earlier periods, oldest first.
    """

    forecast: Forecast
    decision: Decision
    caveats: dict[int, str]
    earlier: list[Assessments]


def prefix_reason(reason: Reasons, where: Flags, text: str) -> None:
    """Put the text in front of the reason of each chosen series."""
    for index in where.nonzero()[0].tolist():
        reason[index] = f"{text}; {reason[index]}" if reason[index] else text


def add_gap_reasons(reason: Reasons, count: Floats, incomplete: Flags, silent: bool) -> None:
    """Say which counts are missing or incomplete, and whether no report at all came."""
    prefix_reason(reason, np.isnan(count), MISSING)
    prefix_reason(reason, incomplete, INCOMPLETE)
    if silent:
        prefix_reason(reason, np.full(len(count), True), SILENT)


def figures_of(count: Floats, forecast: Forecast, decision: Decision, assessed: Flags) -> dict[str, Floats]:
    """Return every column of figures. All but the count are NaN for a series that was not assessed."""
    known = {"expected": forecast.expected, "upper": forecast.upper, "excess": count - forecast.expected}
    known |= vars(decision)
    empty = np.full(len(count), np.nan)
    figures = {name: empty if known.get(name) is None else np.where(assessed, known[name], empty) for name in FIGURES}
    return figures | {"count": count}


def plural(number: int, noun: str) -> str:
    """Return a number with its noun.

    >>> plural(1, "case"), plural(1200, "case")
    ('1 case', '1,200 cases')
    """
    return f"{number:,} {noun}{'s' * (number != 1)}"
