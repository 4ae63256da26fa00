"""Draw one series' assessments over time."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from stream_detect.model.calendar import Calendar

# These colours are from Okabe and Ito's palette, which the colour-blind can tell apart.
_EXPECTED, _ALARM = "#0072b2", "#d55e00"


def draw_curve(ax: Axes, rows: pd.DataFrame, title: str, calendar: Calendar) -> Axes:
    """Draw the counts, the first able detector's expected count and threshold, and the alarms of all detectors.

    A period that late cases have put in alarm has two rows of one detector, and the later one is drawn.
    """
    assessed = rows[rows["status"] != "not_assessed"]
    with_baseline = set(assessed.dropna(subset="expected")["method"])
    method = next((name for name in rows["method"].unique() if name in with_baseline), rows["method"].iloc[0])
    shown = rows[rows["method"] == method].drop_duplicates("date", keep="last").sort_values("date")
    dates, width = shown["date"], calendar.period_days

    ax.bar(dates, shown["count"], width=width, color="#b5b5b5", linewidth=0, label="cases")
    for column, label, dashes in (("expected", "expected", "-"), ("upper", "threshold", "--")):
        if shown[column].notna().any():
            ax.plot(dates, shown[column], dashes, color=_EXPECTED, linewidth=1.2, label=f"{label} ({method})")
    if len(alarms := shown[dates.isin(rows.loc[rows["status"] == "alarm", "date"])]):
        ax.plot(alarms["date"], alarms["count"].fillna(0), "v", color=_ALARM, clip_on=False, label="alarm")
    if len(skipped := dates[~dates.isin(assessed["date"])]):
        whole_height = ax.get_xaxis_transform()
        style = {"facecolor": "none", "hatch": "///", "edgecolor": "#cccccc", "linewidth": 0, "zorder": 0}
        ax.bar(skipped, 1, width=width, transform=whole_height, label="not assessed", **style)  # type: ignore[arg-type]

    ax.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    ax.set_title(title, parse_math=False)
    ax.set(ylabel="cases", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    return ax
