"""The method `mem`, which follows each series into and out of its season."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Decision, Flags, Floats, Forecast, History, Ints, Method, Observed
from stream_detect.methods.baselines import MIN_EXPECTED, add_reason, assessable
from stream_detect.methods.mem.past_seasons import (
    SEASON_WEEKS,
    counts_in,
    is_recorded,
    seasons_around_peak,
    seasons_of_weeks,
    with_epidemic,
)
from stream_detect.methods.mem.shares import at_usual_denominators, usual_denominators
from stream_detect.methods.mem.thresholds import Thresholds, learn_thresholds
from stream_detect.model.assessment import INTENSITIES
from stream_detect.model.settings.monitor import ShareSettings

LEAST_SEASONS = 2
LONGEST_SEASON = 35

_SPARE_YEARS = 4  # The history reaches this much further back, to replace the seasons that are left out.
_QUIET_WEEKS = 9  # The thresholds are learnt again this long after a season's last week, in the quiet time.
_RETRY_WEEKS = 13
_GROWTH = 1.5  # The counts have grown if the last quiet time was this many times as high as the usual one.
_LONGEST_DIP = 3
_SECOND_WAVE = 1.5  # Late in a season, a second wave must be this many times the epidemic threshold.
_SAME_SEASON = 8  # A season that starts again within this many weeks keeps its first week.
_REST_WEEKS = 52 - LONGEST_SEASON
_SERIES_AT_ONCE = 1000

# The state "fit" has the rows of `Thresholds`, and then the periods of the next season's middle and of the next fit.
_USUAL, _EPIDEMIC, _END, _MEDIUM, _HIGH, _VERY_HIGH, _MIDDLE, _NEXT_FIT = range(8)
# The state "season" describes the present season, or else the last one. `_ENDED` is NaN until that season has ended.
_STARTED, _ENDED, _PEAK, _LAST_ABOVE = range(4)

_WeekNumber = Annotated[int, Meta(ge=1, le=52)]


class MemOptions(ShareSettings, frozen=True, kw_only=True, tag="mem"):
    """The Moving Epidemic Method marks the weeks of a season, such as that of influenza, and gives their intensity."""

    seasons: Annotated[
        int, Meta(ge=LEAST_SEASONS, le=50, description="The thresholds are learnt from at most this many past seasons.")
    ] = 10
    slope: Annotated[
        float,
        Meta(
            gt=0,
            le=20,
            description="A past epidemic ends where one more week would add less than this percentage of its "
            "season's cases. A lower value gives longer epidemics, and so a lower epidemic threshold.",
        ),
    ] = 2.8
    weeks: Annotated[
        tuple[_WeekNumber, _WeekNumber] | None,
        Meta(
            description="These are the numbers of the first and the last week of each past season, such as `[40, 20]`. "
            "By default, they are the 33 weeks around the time of year at which the series has its cases."
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weeks and (length := (self.weeks[1] - self.weeks[0]) % 52 + 1) < 10:
            raise ValueError(f"weeks: a season needs at least 10 weeks, and {list(self.weeks)} gives it {length}")


class DefaultMemOptions(MemOptions, frozen=True, kw_only=True, tag="mem"):
    """The default detector of seasons watches only the overall totals of the conditions that have an epidemic season.

    Attributes:
        left_to_others: The conditions for which the settings list a `mem` detector of their own.
    """

    left_to_others: tuple[str, ...] = ()

    @property
    def runs_where_needed(self) -> bool:
        return True


@dataclass(frozen=True)
class MemForecast(Forecast):
    """The forecast adds the `period`, and the `fit` of each series, which holds all its thresholds.

    If the share is watched, `fit` is for the usual denominator, and `scale` is the period's own divided by that.
    """

    period: int
    fit: Floats
    scale: Floats

    def describe(self, column: int, intensity: int) -> str:
        """Word the reason of an alarm. The `intensity` counts from 1."""
        thresholds = self.fit[_EPIDEMIC:_MIDDLE, column] * self.scale[column]
        epidemic, end, medium, high, very_high = (f"{int(each):,}" for each in thresholds)
        return (
            f"the season's intensity is {INTENSITIES[intensity - 1]}: it is medium above {medium} cases a week, high "
            f"above {high} and very high above {very_high}; a season starts above {epidemic} and ends at {end}"
        )


class Mem(Method[MemOptions, MemForecast]):
    """The Moving Epidemic Method (MEM), with which European influenza surveillance declares a season and grades it.

    It finds the epidemic in each past season. The highest weeks before those epidemics give the epidemic threshold,
    `upper`. Those after them give the threshold for the end, and those within them give the thresholds of intensity.
    Every week from the start of a season to its end is an alarm. Its `statistic` is the intensity, from 1 for low to 4
    for very high.

    Options:
        seasons: The largest number of past seasons to learn from.
        slope: The percentage of a season's cases that one more week must add to belong to the epidemic.
        weeks: The numbers of the first and the last week of a season. By default they are found from the counts.
        share: Whether to watch the cases as a share of their denominator.

    After three winters, the fourth is followed from its start:

    >>> import pandas as pd
    >>> from stream_detect import detect
    >>> winter = np.rint(10 + 300 * np.exp(-(((np.arange(52) - 30) / 4) ** 2)))
    >>> counts = np.concatenate([winter, 0.6 * winter, 1.4 * winter, 2 * winter[:30]]).round()
    >>> counts = pd.Series(counts, pd.date_range("2015-07-06", periods=len(counts), freq="7D"))
    >>> result = detect(counts, {"detector": [{"method": "mem"}]})
    >>> result[["count", "upper", "statistic", "status"]].tail(9).round()
         count  upper  statistic status
    177   24.0   35.0        0.0     ok
    178   30.0   35.0        0.0     ok
    179   48.0   35.0        1.0  alarm
    180   84.0   35.0        1.0  alarm
    181  146.0   35.0        1.0  alarm
    182  240.0   35.0        2.0  alarm
    183  362.0   35.0        2.0  alarm
    184  488.0   35.0        3.0  alarm
    185  584.0   35.0        4.0  alarm

    Reference:
        Vega and others (2013), "Influenza surveillance in Europe: establishing epidemic thresholds by the moving
            epidemic method", Influenza Other Respir. Viruses 7, 546–558.
        Vega and others (2015), "Influenza surveillance in Europe: comparing intensity levels calculated using the
            moving epidemic method", Influenza Other Respir. Viruses 9, 234–246.
    """

    Options = MemOptions
    weekly_only = True
    alarm_kind = "season"

    @property
    def raises_early_alarms(self) -> bool:
        return False

    def forecast(self, history: History) -> MemForecast:
        size, now, weeks = len(history.series), history.period, self.options.weeks
        length = (weeks[1] - weeks[0]) % 52 + 1 if weeks else SEASON_WEEKS
        reason = history.too_short(52 * (LEAST_SEASONS - 1) + length)
        fit = self.state_array("fit", (_NEXT_FIT + 1, size), np.nan)
        season = self.state_array("season", (_LAST_ABOVE + 1, size), np.nan)
        ready = assessable(reason)
        due = ready[~(fit[_NEXT_FIT, ready] > now)]
        scale = np.ones(size)
        if self.options.share:
            usual, now_usual = self.state_array("denominator", (size,), np.nan), usual_denominators(history, due)
            season[_PEAK, due] *= now_usual / usual[due]
            usual[due] = now_usual
            scale = history.population(np.array([now]), np.arange(size))[0] / usual
            history = at_usual_denominators(history)
        for begin in range(0, len(due), _SERIES_AT_ONCE):
            columns = due[begin : begin + _SERIES_AT_ONCE]
            new = columns[np.isnan(fit[_EPIDEMIC, columns])]
            years = self.options.seasons + _SPARE_YEARS
            counts = history.counts(np.arange(now - 52 * years, now), columns)
            fit[:, columns] = np.transpose([self._fit(each, history, years) for each in counts.T])
            season[:, new] = _season_so_far(history, new, fit[:, new])
        known = "counts and a denominator" if self.options.share else "counts"
        text = f"needs {known} in {LEAST_SEASONS} past seasons; too many are missing or excluded, or still to come"
        add_reason(reason, np.isnan(fit[_EPIDEMIC]), text)
        return MemForecast(fit[_USUAL] * scale, fit[_EPIDEMIC] * scale, reason, now, fit.copy(), scale)

    def assess(self, forecast: MemForecast, observed: Observed) -> Decision:
        count, fit, may_start = observed.count / forecast.scale, forecast.fit, observed.may_alarm
        if self.options.share:  # With a small denominator, chance alone can take the share over the threshold.
            may_start = may_start & (observed.count > forecast.expected + 3 * np.sqrt(forecast.expected))
        # A count that is incomplete can start a season or keep it going, but cannot end it.
        telling = np.where(observed.incomplete & (count <= np.minimum(fit[_EPIDEMIC], fit[_END])), np.nan, count)
        in_season = _advance(self.state["season"], fit, forecast.period, telling, may_start, observed.incomplete)
        alarm = in_season & observed.may_alarm & (telling > 0)
        intensity = 1 + (count > fit[_MEDIUM : _VERY_HIGH + 1]).sum(axis=0)
        score = np.where(observed.may_alarm, count / fit[_EPIDEMIC], 0.0)
        return Decision(alarm=alarm, score=score, statistic=np.where(alarm, intensity, 0.0))

    def _fit(self, counts: Floats, history: History, years: int) -> list[float]:
        """Return one series' column of the state "fit", given its counts. Its thresholds are NaN if it has none."""
        now, options = history.period, self.options
        if options.weeks:
            seasons = seasons_of_weeks(*options.weeks, years, now, history.calendar)
        else:
            seasons = seasons_around_peak(counts, now)
        past = [weeks for weeks in seasons if weeks.stop <= now]
        coming = seasons[len(past)]
        recorded = [each for weeks in past if is_recorded(each := counts_in(weeks, counts, now))]
        if len(recorded) < LEAST_SEASONS:
            return [np.nan] * _NEXT_FIT + [min(coming.stop, now + _RETRY_WEEKS)]
        learnt = learn_thresholds(with_epidemic(recorded)[-options.seasons :], options.slope)
        after = (counts_in(range(weeks.stop, weeks.stop + _QUIET_WEEKS), counts, now) for weeks in past)
        quiet = [float(np.median(each[np.isfinite(each)])) for each in after if np.isfinite(each).sum() > 4]
        middle = (coming.start + coming.stop) // 2
        return [*_above_background(learnt, quiet[-options.seasons :]), middle, coming.stop + _QUIET_WEEKS]


def _above_background(learnt: Thresholds, quiet: list[float]) -> Thresholds:
    """Raise the thresholds that an ordinary week would pass, either by chance or because the counts have grown.

    Args:
        quiet: The median count in the quiet time after each past season, oldest first.
    """
    usual, growth, grown = max(learnt.usual, MIN_EXPECTED), 1.0, 0.0
    if quiet and quiet[-1] > _GROWTH * (earlier := max(float(np.median(quiet)), 1)):
        growth, grown = quiet[-1] / earlier, 2 * quiet[-1]
        usual = max(usual, quiet[-1])
    least = max(1, usual + 3 * usual**0.5)
    epidemic, end = (max(each, least, min(growth * each, grown)) for each in (learnt.epidemic, learnt.end))
    return Thresholds(usual, epidemic, end, *(max(each, epidemic) for each in learnt[_MEDIUM:]))


def _season_so_far(history: History, columns: Ints, fit: Floats) -> Floats:
    """Return the state "season" of series that get their first thresholds, as their season may have begun already."""
    season, everywhere = np.full((_LAST_ABOVE + 1, len(columns)), np.nan), np.full(len(columns), True)
    periods = np.arange(history.period - LONGEST_SEASON, history.period) if columns.size else columns
    for period, count in zip(periods.tolist(), history.reported(periods, columns), strict=True):
        _advance(season, fit, period, count, everywhere, ~everywhere)
    return season


def _advance(season: Floats, fit: Floats, period: int, count: Floats, may_start: Flags, incomplete: Flags) -> Flags:
    """Advance the state "season" by one week, in place. Return True for each series whose week lies in a season."""
    started, ended, peak, last_above = season
    ongoing = ~np.isnan(started) & np.isnan(ended)
    early = (period < fit[_MIDDLE]) & (fit[_MIDDLE] - period < 26)

    # Soon after a season, only a clear second wave starts another. No wave does so after a season that was cut off,
    # because its counts may never have fallen.
    second_wave = np.maximum(np.minimum(peak, fit[_MEDIUM]), fit[_EPIDEMIC] * np.where(early, 1, _SECOND_WAVE))
    second_wave[ended - started >= LONGEST_SEASON] = np.inf
    needed = np.where(period - ended < _REST_WEEKS, second_wave, fit[_EPIDEMIC])
    starts = ~ongoing & may_start & (count > needed)
    anew = starts & ~(period - ended <= _SAME_SEASON)
    started[anew], peak[anew], ended[starts] = period, 0, np.nan
    ongoing |= starts

    # The threshold for the end can be the higher one, and then it holds only once the season has passed it.
    peak[ongoing] = np.fmax(peak, count)[ongoing]
    limit = np.where(peak > fit[_END], fit[_END], np.minimum(fit[_EPIDEMIC], fit[_END]))
    last_above[starts | ongoing & (count > limit)] = period
    # Counts often dip while a season is still on its way up, as they do over Christmas.
    dips = (early | (period - started <= _LONGEST_DIP)) & (period - last_above <= _LONGEST_DIP)
    ends = ongoing & ((count <= limit) & ~dips & ~incomplete | (period - started >= LONGEST_SEASON))
    ended[ends] = period
    return np.asarray(ongoing & ~ends)
