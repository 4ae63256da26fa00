"""The series that stood out at a close."""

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
    period: int = 0
    top: list[Ranked] = []  # the highest scores, alarms first
    totals: list[Ranked] = []  # each condition's total, whatever its score
