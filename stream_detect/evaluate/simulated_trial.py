"""Make a trial from the simulated series."""

import datetime as dt
from collections.abc import Iterator

import numpy as np
from msgspec import structs

from stream_detect.evaluate.simulation import FIRST_MONITORED, SCENARIOS, Simulation
from stream_detect.evaluate.trial import QUIET, UNSCORED, Outbreaks, ReplayableLedger, Trial, bucket_of
from stream_detect.methods.base import Ints
from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import ALWAYS, Population, Region
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings

_FIRST_DAY = dt.date(2000, 1, 3)
_PEOPLE = 100_000.0


def simulated_trial(
    simulation: Simulation, settings: ResolvedSettings, history: int = FIRST_MONITORED - 1, seed: int = 0
) -> Trial:
    """Return a trial in which each scenario is a condition, and each of its runs is a region with no neighbours.

    Args:
        simulation: The weekly series.
        settings: Only their detectors and the length of a period apply.
        history: The number of weeks that the detectors see before the first monitored one.
        seed: With daily periods, each case falls on a random day of its week, drawn from this seed.
    """
    replicates = len(simulation.scenario) // len(SCENARIOS)
    codes = [f"{run:04d}" for run in range(replicates)]
    series = [SeriesKey(f"{number:02d}", code) for number in range(len(SCENARIOS)) for code in codes]
    settings = _settings_for_simulation(settings, codes)
    random, per_week = np.random.default_rng([seed, 1]), 7 // settings.calendar.period_days
    opening, before = settings.calendar.period_holding(_FIRST_DAY), FIRST_MONITORED - 1

    def in_periods(weeks: Ints) -> Ints:
        if per_week == 1:
            return weeks
        return np.concatenate([random.multinomial(week, np.full(per_week, 1 / per_week)).T for week in weeks])

    past, outbreak = in_periods(simulation.past[before:]), in_periods(simulation.outbreak[before:])
    counts = in_periods(np.vstack([simulation.counts[before - history : before], simulation.background[before:]]))
    counts[history * per_week :] += past + outbreak
    columns = np.arange(len(series))

    def buckets() -> Iterator[PeriodBucket]:
        for period, count in enumerate(counts, opening):
            named = columns if period == opening else np.flatnonzero(count)
            yield bucket_of(period, named, period, count[named])

    monitored = range(opening + history * per_week, opening + len(counts))
    ledger = ReplayableLedger(settings, [SeriesSource(key, UNKNOWN) for key in series], buckets, opening, monitored)
    cells = np.where(outbreak > 0, columns, np.where(past > 0, UNSCORED, QUIET))
    outbreaks = Outbreaks(cells, (simulation.start - before) * per_week, columns, simulation.size)
    return Trial(ledger, series, outbreaks, scenario=simulation.scenario)


def _settings_for_simulation(settings: ResolvedSettings, codes: list[str]) -> ResolvedSettings:
    labels = [options.label for options in settings.detector]
    # Detectors of different conditions may share a name, but here they all watch the same series.
    names = [label if labels.count(label) == 1 else f"{label} {number}" for number, label in enumerate(labels, 1)]
    detectors = tuple(
        structs.replace(options, conditions=None, exclude=(), name=name)
        for options, name in zip(settings.detector, names, strict=True)
    )
    regions = dict.fromkeys(codes, Region(population=_PEOPLE))
    population = Population({(code,): {ALWAYS: _PEOPLE} for code in codes}, regions)
    return ResolvedSettings(
        calendar=Calendar(period=settings.calendar.period), detector=detectors, regions=regions, population=population
    )
