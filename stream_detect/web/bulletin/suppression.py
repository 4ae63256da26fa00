"""Make the data of a bulletin that may be passed on to people who must not see small counts.

Hiding the small counts is not enough, because a total less its other parts gives them back, and so does a score. So the
other counts are rounded, and the bulletin gets only the fields that are named here. A field that is added to a record
elsewhere therefore stays out.
"""

from collections.abc import Sequence
from typing import Any

from stream_detect.model.episode import Episode
from stream_detect.web.bulletin.summary import PeriodSummary
from stream_detect.web.schemas import Codes, EpisodeDetails, RegionMap, Situation

_EPISODE_FIELDS = (
    *("id", "condition", "kind", "severity", "status", "verdict", "provisional", "merged_into"),
    *("opened", "opened_date", "last_alarm", "paged", "resolved"),
)


class Suppression:
    """This writes a count from 1 to `below - 1` as a text such as "<5", and rounds others to a multiple of `below`.

    >>> [Suppression(5).count(cases) for cases in (0, 1, 4, 5, 7, 8, None)]
    [0, '<5', '<5', 5, 5, 10, None]
    """

    def __init__(self, below: int) -> None:
        self.below = below

    def count(self, cases: float | None) -> int | str | None:
        if cases is None:
            return None
        return f"<{self.below}" if 0 < cases < self.below else int(cases / self.below + 0.5) * self.below

    def expected(self, cases: float | None) -> int | None:
        """Round an expected count, which may be the mean of a few earlier counts, and would then give their sum."""
        return None if cases is None else round(cases)

    def content(
        self,
        situation: Situation,
        summary: PeriodSummary,
        codes: Codes,
        episodes: Sequence[Episode],
        details: Sequence[EpisodeDetails],
    ) -> dict[str, Any]:
        """Return all that the summary shows, in the shape that a whole bulletin has."""
        listed = {each for group in summary.groups.values() for each in group}
        methods = [_only(each, "method", "ok", "alarm", "not_assessed") for each in situation.methods]
        feeds = [
            _only(each, "source", "change", "period", "since")
            | {"count": self.count(each.count), "expected": self.expected(each.expected)}
            for each in summary.feeds
        ]
        return {
            "suppressed_below": self.below,
            "codes": _only(codes, "unit", "regions", "parents", "timezone", "has_map"),
            "situation": _only(situation, "period", "date", "problems") | {"methods": methods},
            "summary": _only(summary, "groups", "drawn", "left_out") | {"feeds": feeds},
            "episodes": [{"episode": self._episode(each)} for each in episodes if each.id in listed],
            "details": [self._details(each) for each in details if each.id in summary.drawn],
        }

    def _episode(self, episode: Episode) -> dict[str, Any]:
        figures = {"cases": self.count(episode.cases), "expected": self.expected(episode.expected)}
        # The regions come by their excess, which would rank the hidden counts.
        return _only(episode, *_EPISODE_FIELDS) | figures | {"place": sorted(episode.place), "notes": [], "latest": {}}

    def _details(self, details: EpisodeDetails) -> dict[str, Any]:
        curve = details.curve
        return _only(details, "id", "first", "first_date", "last") | {
            "place": sorted(details.place),
            "count": self.count(details.count),
            "expected": self.expected(details.expected),
            "curve": _only(curve, "periods", "dates", "closed")
            | {"count": list(map(self.count, curve.count)), "expected": list(map(self.expected, curve.expected))}
            | {"earlier": [{"year": each.year, "count": list(map(self.count, each.count))} for each in curve.earlier]},
            "splits": [],
            "map": details.map and self._map(details.map),
        }

    def _map(self, on_map: RegionMap) -> dict[str, Any]:
        counts = list(map(self.count, on_map.count))
        return _only(on_map, "condition", "first", "period", "is_open", "incomplete") | {
            "count": counts,
            "expected": list(map(self.expected, on_map.expected)),
            # An alarm would say that a hidden count is at least the detector's `min_cases`.
            "status": [
                "ok" if isinstance(count, str) and status == "alarm" else status
                for count, status in zip(counts, on_map.status, strict=True)
            ],
            "elsewhere": self.count(on_map.elsewhere),
            "clusters": [{"method": each.method, "regions": sorted(each.regions)} for each in on_map.clusters],
        }


def _only(record: object, *fields: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in fields}
