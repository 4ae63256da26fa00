"""Read a baseline from the history, and say why a series has too little of one.

A *baseline* is the earlier counts from which a method works out what to expect. The methods share these functions so
that they all treat missing counts and unknown populations alike.
"""

from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Flags, Floats, History, Ints, Reasons, has_reason
from stream_detect.model.settings.monitor import DetectorSettings

# No method expects fewer cases than this. As the expected count nears zero so does the threshold, and scores would
# lose all meaning.
MIN_EXPECTED = 0.02

PopulationOffset = Annotated[
    bool, Meta(description="If true, the baseline models cases per head of population. This needs a population.")
]


def has_exposure(options: DetectorSettings) -> bool:
    """Return whether the baseline allows for `History.population`, which is the denominator if a share is watched."""
    return options.needs_population or options.watches_share


def known_population(history: History, periods: Ints, columns: Ints) -> Floats:
    """Return the populations, with one row for each period. A population that is unknown or zero is NaN."""
    population = history.population(periods, columns)
    return np.where(population > 0, population, np.nan)


def exposure_of(history: History, periods: Ints, columns: Ints) -> Floats:
    """Return the population of each period divided by that of the period that is being assessed."""
    population = known_population(history, np.append(periods, history.period), columns)
    return np.asarray(population[:-1] / population[-1])


def counts_and_exposure(history: History, periods: Ints, columns: Ints, per_head: bool) -> tuple[Floats, Floats | None]:
    """Return the counts of a baseline and, if `per_head`, their exposure. A count with no exposure becomes NaN."""
    counts = history.counts(periods, columns)
    if not per_head:
        return counts, None
    exposure = exposure_of(history, periods, columns)
    counts[np.isnan(exposure)] = np.nan
    return counts, exposure


def number_known(counts: Floats, min_counts: int) -> Floats:
    """Return how many counts of each column are not missing, or NaN where that is fewer than `min_counts`."""
    known = np.count_nonzero(~np.isnan(counts), axis=0)
    return np.where(known >= min_counts, known, np.nan)


def assessable(reason: Reasons) -> Ints:
    """Return the columns of the series that nothing has yet kept from being assessed."""
    return (~has_reason(reason)).nonzero()[0]


def add_reason(reason: Reasons, where: Flags, text: str) -> None:
    """Record why the series in `where` cannot be assessed. A series that already has a reason keeps it."""
    if (columns := where.nonzero()[0]).size:
        reason[columns[~has_reason(reason[columns])]] = text


def needs_counts(options: DetectorSettings, min_counts: int, periods: str) -> str:
    """Word the reason for a baseline with too few counts. `periods` describes it, as in "104 training weeks"."""
    besides = " and a denominator" if options.watches_share else " and a population" * options.needs_population
    return f"needs counts{besides} in {min_counts} of its {periods}"


def too_many_missing(options: DetectorSettings, min_counts: int, periods: str) -> str:
    """Word the same reason as `needs_counts`, and add its likely cause."""
    return f"{needs_counts(options, min_counts, periods)}; too many are missing or excluded"
