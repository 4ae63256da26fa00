"""The dated verdicts on an episode, and the excess cases that they keep out of baselines.

A closed period never changes. So a verdict names the first close that knows of it, and each piece of excess names the
closes for which it applies. These records are stored in Redis, so their names and the order of their fields must stay.
"""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import Literal

from msgspec import Struct, structs

from stream_detect.model.series import SeriesKey

# `merged` is no person's verdict. It says that the episode has taken over the excess of a confirmed one.
VerdictKind = Literal["outbreak", "false_alarm", "reopened", "merged"]
CasesByPeriod = Mapping[tuple[SeriesKey, int], int]


class DatedVerdict(Struct, frozen=True):
    """A verdict, with no name and no note.

    Attributes:
        at: When it was given.
        first_close: The period of the first close after it.
        series: With `period`, this names one of the episode's alarms, by which a replay finds the episode.
    """

    kind: VerdictKind
    at: dt.datetime
    first_close: int
    series: SeriesKey
    period: int


class ExcessCases(Struct, frozen=True, array_like=True):
    """So many cases of one series and period stay out of the baselines, from one close through another.

    `last_close` is None for as long as they still stay out.
    """

    episode: str
    series: SeriesKey
    period: int
    cases: int
    first_close: int
    last_close: int | None = None

    def applies(self, close: int) -> bool:
        return self.first_close <= close and (self.last_close is None or close <= self.last_close)


class VerdictHistory(Struct, omit_defaults=True):
    """All verdicts on one episode, oldest first, and all excess that has ever stayed out because of them.

    Attributes:
        complete_through: In a history that came from a file, `excess` holds all that the episode had gained when this
            period closed. Only later closes change it. It is 0 if the verdict was given in this monitor.
    """

    episode: str
    condition: str
    verdicts: list[DatedVerdict] = []
    excess: list[ExcessCases] = []
    complete_through: int = 0

    def confirmed_at(self, close: int) -> bool:
        """Return whether the last verdict that a person gave before a close is `outbreak`."""
        given = [each.kind for each in self.verdicts if each.kind != "merged" and each.first_close <= close]
        return given[-1:] == ["outbreak"]

    def excess_at(self, close: int) -> CasesByPeriod:
        """Return the cases that stay out of the baselines at a close."""
        return {(each.series, each.period): each.cases for each in self.excess if each.applies(close)}

    def set_excess(self, cases: CasesByPeriod, first_close: int) -> bool:
        """Keep exactly these cases out from a close on, and return whether that is a change. Earlier closes stay."""
        new, excess = dict(cases), []
        for each in self.excess:
            if each.applies(first_close - 1):
                goes_on = new.get((each.series, each.period)) == each.cases
                if goes_on:
                    del new[each.series, each.period]
                excess.append(structs.replace(each, last_close=None if goes_on else first_close - 1))
            elif each.first_close < first_close:
                excess.append(each)
        excess += [ExcessCases(self.episode, *place, number, first_close) for place, number in sorted(new.items())]
        before, self.excess = self.excess, excess
        return before != excess


def all_excess(histories: Iterable[VerdictHistory]) -> list[ExcessCases]:
    return [each for history in histories for each in history.excess]
