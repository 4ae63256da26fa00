"""The series that stood out at a close, as they are stored for the review app and the dashboards."""

from typing import Literal

from msgspec import Struct


class Ranked(Struct, frozen=True):
    """One detector's assessment of one series."""

    method: str
    condition: str
    region: str
    strata: dict[str, str]
    count: float
    expected: float | None
    upper: float | None
    score: float | None
    status: Literal["ok", "alarm"]
    reason: str | None


class Ranking(Struct, frozen=True):
    """The most notable assessments of one period.

    Attributes:
        top: The assessments with the highest scores, with alarms first.
        totals: The assessments of each condition's total, whatever their scores.
    """

    period: int = 0
    top: list[Ranked] = []
    totals: list[Ranked] = []
