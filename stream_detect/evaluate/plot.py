"""Scores as one SVG picture: detection and delay by outbreak size, and detection against false alarms."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple
from xml.sax.saxutils import escape

from stream_detect.evaluate.intervals import Estimate
from stream_detect.evaluate.scoring import Score

RATES = tuple(10 ** (-3 + step / 12) for step in range(25))

_WIDTH, _HEIGHT, _LEFT, _TOP, _STRIDE = 260, 220, 56, 62, 330
_LEGEND_LINE, _LEGEND_COLUMNS = 20, 3
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
_DASHES = ("none", "6 3", "2 2")
_SHARES = {share / 100: f"{share}%" for share in range(0, 101, 20)}


class PlottedScores(NamedTuple):
    """One detector."""

    overall: Score
    by_size: Sequence[Score]
    curve: Sequence[tuple[float, float]]  # at `RATES`


@dataclass(frozen=True)
class _Panel:
    number: int
    title: str
    across: str
    x_ticks: Mapping[float, str]
    y_ticks: Mapping[float, str]
    margin: float = 0.0  # beyond the outer ticks of x

    def x(self, value: float) -> float:
        low, high = min(self.x_ticks) - self.margin, max(self.x_ticks) + self.margin
        return round(_LEFT + self.number * _STRIDE + _WIDTH * min(1, max(0, (value - low) / (high - low))), 1)

    def y(self, value: float) -> float:
        return round(_TOP + _HEIGHT * (1 - min(1, value / max(self.y_ticks))), 1)

    def frame(self) -> Iterator[str]:
        left, bottom = self.x(-math.inf), self.y(0)
        yield _text(left, _TOP - 12, self.title, 'font-weight="bold"')
        for value, name in self.y_ticks.items():
            yield f'<path d="M{left},{self.y(value)}h{_WIDTH}" stroke="#ddd"/>'
            yield _text(left - 6, self.y(value) + 4, name, 'text-anchor="end"')
        for value, name in self.x_ticks.items():
            yield _text(self.x(value), bottom + 16, name, 'text-anchor="middle"')
        yield _text(left + _WIDTH / 2, bottom + 34, self.across, 'text-anchor="middle"')

    def line(self, points: Sequence[tuple[float, float]]) -> str:
        return f'<polyline fill="none" points="{" ".join(f"{self.x(x)},{self.y(y)}" for x, y in points)}"/>'

    def mark(self, across: float, estimate: Estimate) -> Iterator[str]:
        x = self.x(across)
        yield f'<circle cx="{x}" cy="{self.y(estimate.value)}" r="2.5" stroke="none"/>'
        if estimate.low is not None and estimate.high is not None:
            bar = f"M{x},{self.y(estimate.low)}V{self.y(estimate.high)}"
            yield f'<path d="{bar}" stroke-width="1" stroke-dasharray="none"/>'


def plot(title: str, traces: Sequence[PlottedScores], sizes: Mapping[int, str], period: str) -> str:
    """`sizes` names the sizes, in order. The bars are 95% intervals."""
    places = {size: float(place) for place, size in enumerate(sizes)}
    ticks, across = dict(zip(places.values(), sizes.values(), strict=True)), "outbreak size, in standard deviations"
    longest = max((score.delay.value for trace in traces for score in trace.by_size if score.delay), default=0)
    step = next(each * 10**power for power in range(-1, 9) for each in (2, 5, 10) if each * 10**power * 5 > longest)
    rates = {math.log10(rate / 100): f"{rate:g}%" for rate in (0.1, 0.3, 1, 3, 10)}
    detection = _Panel(0, "Outbreaks detected", across, ticks, _SHARES, 0.5)
    delay = _Panel(1, f"Mean delay, in {period}s", across, ticks, {n * step: f"{n * step:g}" for n in range(6)}, 0.5)
    trade = _Panel(2, "Detected, as the threshold moves", "false-positive rate (dot: as set)", rates, _SHARES)

    def by_size(
        panel: _Panel, trace: PlottedScores, shift: float, figure: Callable[[Score], Estimate | None]
    ) -> Iterator[str]:
        known = [(places[score.size or 0] + shift, each) for score in trace.by_size if (each := figure(score))]
        yield panel.line([(x, each.value) for x, each in known])
        for x, each in known:
            yield from panel.mark(x, each)

    parts = [_text(_LEFT, 22, title, 'font-size="15"'), *detection.frame(), *delay.frame(), *trade.frame()]
    styles = cycle((colour, dashes) for dashes in _DASHES for colour in _COLOURS)
    for number, (trace, (colour, dashes)) in enumerate(zip(traces, styles, strict=False)):
        shift = 0.4 * ((number + 0.5) / len(traces) - 0.5)  # so that the bars do not hide each other
        parts.append(f'<g stroke="{colour}" fill="{colour}" stroke-width="1.8" stroke-dasharray="{dashes}">')
        parts += by_size(detection, trace, shift, lambda score: score.detection)
        parts += by_size(delay, trace, shift, lambda score: score.delay)
        parts.append(trade.line([(math.log10(rate), share) for rate, share in trace.curve]))
        if (rate := trace.overall.false_positive_rate) and (found := trace.overall.detection):
            parts += trade.mark(math.log10(max(rate.value, RATES[0])), found)
        line, place = divmod(number, _LEGEND_COLUMNS)
        x, y = _LEFT + place * _STRIDE, _TOP + _HEIGHT + 60 + line * _LEGEND_LINE
        parts += [f'<path d="M{x},{y - 4}h24"/></g>', _text(x + 30, y, trace.overall.detector)]
    width, height = 3 * _STRIDE + 10, _TOP + _HEIGHT + 56 + math.ceil(len(traces) / _LEGEND_COLUMNS) * _LEGEND_LINE
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
            'role="img" font-family="sans-serif" font-size="12">',
            f'<title>{escape(title)}</title><rect width="100%" height="100%" fill="#fff"/>',
            *parts,
            "</svg>\n",
        ]
    )


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(words)}</text>'
