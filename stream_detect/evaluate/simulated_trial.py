"""The simulation as a trial of some settings' detectors."""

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
    """Each scenario is a condition, and its runs are regions with the same population and no neighbours.

    The detectors see `history` weeks before the first monitored one. Of the settings only the detectors and the length
    of a period apply. With days, each case falls on a random day of its week.
    """
    replicates = len(simulation.scenario) // len(SCENARIOS)
    codes = [f"{run:04d}" for run in range(replicates)]
    series = [SeriesKey(f"{number:02d}", code) for number in range(len(SCENARIOS)) for code in codes]
    settings = _for_simulation(settings, codes)
    random, parts = np.random.default_rng([seed, 1]), 7 // settings.calendar.period_days
    opening, before = settings.calendar.period_holding(_FIRST_DAY), FIRST_MONITORED - 1

    def spread(weeks: Ints) -> Ints:
        if parts == 1:
            return weeks
        return np.concatenate([random.multinomial(week, np.full(parts, 1 / parts)).T for week in weeks])

    past, outbreak = spread(simulation.past[before:]), spread(simulation.outbreak[before:])
    counts = spread(np.vstack([simulation.counts[before - history : before], simulation.background[before:]]))
    counts[history * parts :] += past + outbreak
    columns = np.arange(len(series))

    def buckets() -> Iterator[PeriodBucket]:
        for period, count in enumerate(counts, opening):
            named = columns if period == opening else np.flatnonzero(count)
            yield bucket_of(period, named, period, count[named])

    monitored = range(opening + history * parts, opening + len(counts))
    ledger = ReplayableLedger(settings, [SeriesSource(key, UNKNOWN) for key in series], buckets, opening, monitored)
    cells = np.where(outbreak > 0, columns, np.where(past > 0, UNSCORED, QUIET))
    outbreaks = Outbreaks(cells, (simulation.start - before) * parts, columns, simulation.size)
    return Trial(ledger, series, outbreaks, scenario=simulation.scenario)


def _for_simulation(settings: ResolvedSettings, codes: list[str]) -> ResolvedSettings:
    labels = [options.label for options in settings.detector]
    detectors = tuple(
        # Detectors of different conditions may share a name, and here they all watch the same series.
        structs.replace(options, conditions=None, exclude=(), name=label + f" {number + 1}" * (labels.count(label) > 1))
        for number, (options, label) in enumerate(zip(settings.detector, labels, strict=True))
    )
    regions = dict.fromkeys(codes, Region(population=_PEOPLE))
    population = Population({(code,): {ALWAYS: _PEOPLE} for code in codes}, regions)
    return ResolvedSettings(
        calendar=Calendar(period=settings.calendar.period), detector=detectors, regions=regions, population=population
    )
