"""Draw one period's assessments on a map of the regions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from shapely.affinity import translate

from stream_detect.ingest.geography.boundaries import read_areas
from stream_detect.model.geography import ancestors
from stream_detect.model.settings.resolved import ResolvedSettings

_RATIOS = (0, 1.25, 2, 3, 5, 10)  # The colour changes at these ratios of the count to the expected count.
_LEAST_EXPECTED = 1.0  # One case against 0.01 expected must not look like a hundredfold rise.
_NOT_ASSESSED: dict[str, Any] = {"facecolor": "#e6e6e6", "edgecolor": "#777777", "hatch": "////", "linewidth": 0.4}
_NO_BASELINE: dict[str, Any] = {"facecolor": "white", "edgecolor": "#777777", "hatch": "..", "linewidth": 0.4}
_ALARM: dict[str, Any] = {"facecolor": "none", "edgecolor": "black", "linewidth": 1.6}
_CLUSTER: dict[str, Any] = {"facecolor": "none", "edgecolor": "#0072b2", "linewidth": 2.5, "linestyle": "--"}


def draw_map(
    ax: Axes, rows: pd.DataFrame, clusters: Sequence[Sequence[str]], title: str, settings: ResolvedSettings
) -> Axes:
    """Colour each region by its count over its expected count. Each region's patch has its code as its `gid`.

    Args:
        rows: The assessments of one condition and period, with one series for each region.
        clusters: The regions of each cluster to outline.
    """
    assessed = rows[rows["status"] != "not_assessed"]
    rated = assessed.dropna(subset=["count", "expected"]).drop_duplicates(["method", "region"], keep="last")
    rated = rated.sort_index().drop_duplicates("region").set_index("region")
    ratios = (rated["count"] / rated["expected"].clip(lower=_LEAST_EXPECTED)).to_dict()
    able, in_alarm = set(assessed["region"]), set(rows.loc[rows["status"] == "alarm", "region"])
    areas = read_areas(settings)
    shapes, stretch = _shapes(areas, settings)
    scale = ScalarMappable(BoundaryNorm(_RATIOS, 256, extend="max"), colormaps["YlOrBr"])
    legend: dict[str, dict[str, Any]] = {}

    for code, shape in shapes.items():
        if code in ratios:
            style = {"facecolor": scale.to_rgba(ratios[code]), "edgecolor": "#777777", "linewidth": 0.4}
        elif code in able:
            style = legend["no expected count"] = _NO_BASELINE
        else:
            style = legend["not assessed"] = _NOT_ASSESSED
        ax.add_patch(PathPatch(_path(shape), gid=code, **style))
    for code in sorted(in_alarm & shapes.keys()):
        ax.add_patch(PathPatch(_path(shapes[code]), **legend.setdefault("alarm", _ALARM)))
    for regions in clusters:
        if members := [shapes[code] for code in regions if code in shapes]:
            whole = shapely.union_all(members)
            outline = whole if areas.keys() & set(regions) else shapely.convex_hull(whole)
            ax.add_patch(PathPatch(_path(outline), **legend.setdefault("cluster", _CLUSTER)))

    ax.autoscale_view()
    ax.set_aspect(stretch)
    ax.set_axis_off()
    ax.set_title(title, parse_math=False)
    label = f"cases ÷ expected (taken as at least {_LEAST_EXPECTED:g})"
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, format="%g", label=label)
    if legend:
        handles = [Patch(label=name, **style) for name, style in legend.items()]
        ax.legend(handles=handles, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=4)
    if credit := settings.series.boundaries_credit:
        ax.text(0, 0, credit, transform=ax.transAxes, fontsize="x-small", va="top", parse_math=False)
    return ax


def _shapes(areas: Mapping[str, Any], settings: ResolvedSettings) -> tuple[dict[str, Any], float]:
    """Return the shape of each of the smallest regions, and how much longer a degree north is than a degree east.

    A region with no outline is a small disc. A map that crosses the 180th meridian is kept in one piece.
    """
    parents = {parent for code in settings.positions for parent in ancestors(code, settings.regions)}
    codes = sorted(settings.positions.keys() - parents)
    north, east = np.array([settings.positions[code] for code in codes]).T
    ordered = np.sort(east)
    west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
    east = (east - west) % 360 + west
    stretch = 1 / max(math.cos(math.radians((north.min() + north.max()) / 2)), 0.1)
    radius = (max(np.ptp(east) / stretch, np.ptp(north)) or 1.0) * min(0.025, 0.3 / math.sqrt(len(codes)))
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    disc = radius * np.column_stack([stretch * np.cos(angles), np.sin(angles)])
    shapes = {}
    for code, centre in zip(codes, np.column_stack([east, north]), strict=True):
        if code in areas:
            shapes[code] = translate(areas[code], 360 * round((centre[0] - areas[code].centroid.x) / 360))
        else:
            shapes[code] = shapely.Polygon(disc + centre)
    return shapes, stretch


def _path(shape: Any) -> Path:
    """Return a shape's outlines and holes. A hole stays empty only if it runs the other way round."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))
