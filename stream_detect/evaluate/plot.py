"""Draw the scores as one SVG figure: detection and delay by outbreak size, and detection against false alarms.

matplotlib is slow to import, so import this module only when a figure is wanted.
"""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from stream_detect.evaluate.intervals import IntervalEstimate
from stream_detect.evaluate.scoring import Scorer

_RATES = tuple(10 ** (-3 + step / 12) for step in range(25))  # These false-positive rates run from 0.1% to 10%.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's palette
_DASHES = ("-", "--", ":")
_STYLE = {
    "svg.fonttype": "none",  # Text stays text, which the viewer draws in its own fonts.
    "svg.hashsalt": "stream-detect",  # The same scores give the same file.
    "text.parse_math": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#dddddd",
}


def draw_scores(title: str, scorers: Sequence[Scorer], sizes: Mapping[int, str], period: str) -> str:
    """Return the figure as SVG. Each detector has one line in each panel, and the bars are 95% intervals.

    Args:
        title: The heading, which describes the trial.
        scorers: One for each detector.
        sizes: The label of each outbreak size, in order.
        period: The unit of the delay, "week" or "day".
    """
    # Starting from "default" keeps the user's own matplotlib settings out of the figure.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # Its fonts only measure the text.
        figure = Figure(figsize=(11.5, 3.8 + len(scorers) / 15), layout="constrained")
        detection, delay, trade_off = figure.subplots(1, 3)
        lines = []
        for number, scorer in enumerate(scorers):
            dashes, colour = divmod(number, len(_COLOURS))
            style = {"color": _COLOURS[colour], "linestyle": _DASHES[dashes % len(_DASHES)]}
            # Each detector is moved a little to one side, so that the bars do not hide each other.
            places = np.arange(len(sizes)) + 0.4 * ((number + 0.5) / len(scorers) - 0.5)
            by_size, overall = [scorer.score(size=size) for size in sizes], scorer.score()
            lines.append(_draw_estimates(detection, places, [score.detection for score in by_size], style))
            _draw_estimates(delay, places, [score.delay for score in by_size], style)
            trade_off.plot(*np.reshape(scorer.detection_curve(_RATES), (-1, 2)).T, **style)
            if overall.false_positive_rate:
                rate = np.clip([overall.false_positive_rate.value], _RATES[0], _RATES[-1])
                _draw_estimates(trade_off, rate, [overall.detection], style)

        for panel, heading in ((detection, "Outbreaks detected"), (delay, f"Mean delay, in {period}s")):
            panel.set(title=heading, xlabel="outbreak size, in standard deviations", ylim=(0, None))
            panel.set(xlim=(-0.5, len(sizes) - 0.5), xticks=range(len(sizes)), xticklabels=list(sizes.values()))
        trade_off.set(title="Detected, as the threshold moves", xlabel="false-positive rate (dot: as set)")
        trade_off.set(xscale="log", xlim=(0.9 * _RATES[0], 1.1 * _RATES[-1]))
        trade_off.set_xticks([0.001, 0.003, 0.01, 0.03, 0.1], ["0.1%", "0.3%", "1%", "3%", "10%"])
        for panel in (detection, trade_off):
            panel.set_ylim(-0.02, 1.02)
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        names = [scorer.alarms.detector for scorer in scorers]
        figure.legend(lines, names, loc="outside lower center", ncols=4, frameon=False)
        figure.suptitle(title)
        figure.savefig(svg := io.StringIO(), format="svg", metadata={"Title": title, "Date": None, "Creator": None})
    return svg.getvalue()


def _draw_estimates(
    panel: Axes, places: Any, estimates: Sequence[IntervalEstimate | None], style: dict[str, Any]
) -> Line2D:
    """Draw a dot and a bar for each estimate that exists, and return the line that joins the dots."""
    known = [(x, each.value, each.low, each.high) for x, each in zip(places, estimates, strict=True) if each]
    x, value, low, high = np.array(known, dtype=np.float64).reshape(-1, 4).T
    panel.vlines(x, low, high, color=style["color"], linewidth=0.8)
    return panel.plot(x, value, marker="o", markersize=3.5, **style)[0]
