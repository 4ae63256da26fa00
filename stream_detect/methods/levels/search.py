"""Find the weeks at which the level of a series changed for good. docs/new_levels.md gives the rules in words.

The latest weeks are the *window*. They are compared with a *reference*, which is what the season and the trend of the
five years before the window would give. `screening` spares most series that comparison.

In the kernels, y is the weekly count, e its exposure (0 for a missing week), mu the reference, f the factor of a step
and phi the variance divided by the mean. The exposure includes the earlier steps, so each step is found only once.
"""

import math

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.levels.reference import Workspace, fit_reference, new_workspace
from stream_detect.methods.levels.screening import accumulate, differs_from_last_year
from stream_detect.methods.levels.spans import (
    BLOCK,
    HALF_YEAR_BLOCKS,
    LASTING_WEEKS,
    LONGEST_WINDOW,
    UNDER_WAY_WEEKS,
    WEEKS_READ,
    YEAR,
)
from stream_detect.methods.levels.window import (
    MIN_FACTOR_IN_PART,
    factor,
    is_beyond_noise,
    is_consistent,
    likeliest_start,
    window_totals,
)
from stream_detect.methods.numerics.compiled import inner_kernel, kernel

# These are the columns of a table of changes. SINCE is the first week at the new level, and FOUND the week before which
# the window ended. CLEAR is 1 if the series' own counts prove the change, and LEARNT is 1 for a step.
SERIES, SINCE, FOUND, FACTOR, CASES, EXPECTED, CLEAR, LEARNT = range(8)
COLUMNS = LEARNT + 1

# One step is often followed by another, so for two years the next needs only this share of the usual evidence.
_UNSETTLED_WEEKS, _UNSETTLED_BAR = 2 * YEAR, 0.7
# Two changes are learnt sooner. One is the end of a learnt rise, which may have been a long outbreak, because outbreaks
# are missed until then. The other began while the last step was being learnt, and goes on in the same direction.
_SOONER_WEEKS, _STILL_MOVING_WEEKS = 12, LASTING_WEEKS + 2
_MIN_INHERITED = 1.05


def find_changes(
    counts: Floats, people: Floats | None, first_check: int, known: Floats, own: Ints, of_total: Ints
) -> Floats:
    """Look at each series before every week from `first_check` on, up to the week that follows the counts.

    Args:
        counts: One row for each week and one column for each series. NaN marks a missing count.
        people: The population in the same shape, if the counts are taken per head.
        first_check: The first week to look back from, as a row of `counts`.
        known: A table of the steps that are known, with weeks as rows of `counts`. Each series' are in order.
        own: For each series, the first row of `known` that is its own, and the row after its last.
        of_total: The same for the steps of the total that the series is a part of.

    Returns:
        A table of the new steps, and of the changes that are under way at the last look.
    """
    weeks, size = counts.shape
    found, (y, e) = np.empty((size * ((weeks - first_check) // BLOCK + 3), COLUMNS)), np.empty((2, weeks))
    counts, people = np.ascontiguousarray(counts), np.empty((0, 0)) if people is None else np.ascontiguousarray(people)
    number = _search_all(counts, people, first_check, known, own, of_total, y, e, new_workspace(weeks), found)
    return found[:number].copy()


@kernel
def _search_all(
    counts: Floats,
    exposure: Floats,
    first_check: int,
    known: Floats,
    own: Ints,
    of_total: Ints,
    y: Floats,
    e: Floats,
    work: Workspace,
    found: Floats,
) -> int:
    """Write the table that `find_changes` returns into `found`, and return its length."""
    weeks, sums, number = len(counts), work.sums, 0
    for series in range(counts.shape[1]):
        _read_series(counts, exposure, series, y, e)
        latest, latest_factor = -WEEKS_READ, 1.0
        for step in range(own[series, 0], own[series, 1]):
            latest, latest_factor = int(known[step, SINCE]), known[step, FACTOR]
            _take_step(e, latest, latest_factor)
        accumulate(y, e, sums)
        for now in range(first_check, weeks + 1):
            change = found[number]
            change[LEARNT] = change[CLEAR] = 0.0
            # Only the last look is for changes under way, but a step soon after another may be learnt early.
            short = now == weeks or now - latest < _UNSETTLED_WEEKS + LASTING_WEEKS
            long = differs_from_last_year(sums, now, LASTING_WEEKS) or differs_from_last_year(sums, now, YEAR)
            if long:
                _examine(y, e, now, LASTING_WEEKS, latest, latest_factor, work, change)
            if short and not change[CLEAR] and (long or differs_from_last_year(sums, now, UNDER_WAY_WEEKS)):
                _examine(y, e, now, UNDER_WAY_WEEKS, latest, latest_factor, work, change)
            for step in range(of_total[series, 0], of_total[series, 1]):
                # A step that the series has found for itself at about that time is the same step.
                since = int(known[step, SINCE])
                if known[step, FOUND] == now and not change[LEARNT] and since >= latest + UNDER_WAY_WEEKS:
                    _inherit(y, e, since, now, known[step, FACTOR], work, change)
            if change[LEARNT] or (change[CLEAR] and now == weeks):
                change[SERIES], change[FOUND], number = series, now, number + 1
            if change[LEARNT]:
                latest, latest_factor = int(change[SINCE]), change[FACTOR]
                _take_step(e, latest, latest_factor)
                accumulate(y, e, sums)
    return number


@inner_kernel
def _read_series(counts: Floats, exposure: Floats, series: int, y: Floats, e: Floats) -> None:
    """Copy one column into y and e. Each loop does one thing, so that the processor can take many weeks at once."""
    for week in range(len(y)):
        y[week] = counts[week, series]
    for week in range(len(y)):
        e[week] = exposure[week, series] if len(exposure) else 1.0
    for week in range(len(y)):
        is_known = not math.isnan(y[week] + e[week])
        y[week], e[week] = y[week] if is_known else 0.0, e[week] if is_known else 0.0


@inner_kernel
def _take_step(e: Floats, since: int, f: float) -> None:
    """Express the exposure of the earlier weeks relative to the new level."""
    for week in range(min(since, len(e))):
        e[week] /= f


@inner_kernel
def _examine(
    y: Floats, e: Floats, now: int, length: int, latest: int, latest_factor: float, work: Workspace, change: Floats
) -> None:
    """Fill in `change` if at least the last `length` weeks show a step, or a change that is under way.

    `latest` is the week of the series' last step, which had the factor `latest_factor`.
    """
    start, earliest = now - length, max(now - LONGEST_WINDOW, latest + UNDER_WAY_WEEKS, 1)
    if start < earliest:
        return
    noise = fit_reference(e, start, now, work)
    f = factor(y, start, now, noise, work)
    if not abs(math.log(f)) > math.log(MIN_FACTOR_IN_PART):
        return
    since = likeliest_start(y, earliest, now, f, noise, work)
    if since > start or length < LASTING_WEEKS <= now - since:  # The longer window judges a change that has lasted.
        return
    if since != start:
        noise = fit_reference(e, since, now, work)
        f = factor(y, since, now, noise, work)
    unsettled = since - latest < _UNSETTLED_WEEKS
    goes_on = since - latest <= _STILL_MOVING_WEEKS and (f > 1) == (latest_factor > 1)
    sooner = goes_on or (unsettled and f < 1 < latest_factor)
    lasting = now - since >= (_SOONER_WEEKS if sooner else LASTING_WEEKS)
    clear = is_beyond_noise(since, now, f, noise, work, _UNSETTLED_BAR if unsettled else 1.0)
    if clear and is_consistent(y, e, since, now, f, lasting, noise, work):
        _describe(change, since, now, f, True, lasting, work)


@inner_kernel
def _inherit(y: Floats, e: Floats, since: int, now: int, of_total: float, work: Workspace, change: Floats) -> None:
    """Fill in `change` with the step of the series' total, moved toward what the series' own counts show."""
    noise = fit_reference(e, since, now, work)
    own = factor(y, since, now, noise, work)
    expected, f, clear = window_totals(since, now, work)[1], of_total, False
    if expected > 0:
        variance = noise.phi * (1 / (of_total * expected) + 1 / (noise.cases + 0.5)) + noise.trend
        variance += noise.level + noise.block / HALF_YEAR_BLOCKS
        between_parts = 0.1**2 + (0.3 * math.log(of_total)) ** 2
        # Counts that plainly contradict the total are believed, however alike the parts are taken to be.
        contradiction = 1 - (9 * variance / (math.log(own / of_total) ** 2 + 1e-12)) ** 2
        weight = max(between_parts / (between_parts + variance), contradiction)
        f = weight * own + (1 - weight) * of_total
        clear = contradiction > 0 and is_beyond_noise(since, now, own, noise, work, 1.0)
    if abs(math.log(f)) > math.log(_MIN_INHERITED):
        _describe(change, since, now, f, clear, True, work)


@inner_kernel
def _describe(change: Floats, since: int, now: int, f: float, clear: bool, learnt: bool, work: Workspace) -> None:
    change[SINCE], change[FACTOR], change[CLEAR], change[LEARNT] = since, f, clear, learnt
    change[CASES], change[EXPECTED] = window_totals(since, now, work)
