"""Turn the regions' boundaries and positions into a flat drawing that is small enough to send to a phone."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_detect.ingest.geography.boundaries import read_areas
from stream_detect.model.geography import ancestors
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import MapOutlines, RegionShape

# Outlines are simplified until they have about this many points in all.
MAX_POINTS = 60_000
_SIZE = 2000  # The longer side of the drawing has this many units, and every coordinate is a whole number of them.
_MARGIN = 40


def map_outlines(settings: ResolvedSettings) -> MapOutlines:
    """Return the smallest regions that have an outline, and a point for each other region that has a position.

    Longitudes are scaled by the cosine of the middle latitude, which keeps the shapes of one country recognisable.
    """
    areas = read_areas(settings)
    above = {code: ancestors(code, settings.regions) for code in {*areas, *settings.positions}}
    divided = {parent for code in areas for parent in above[code]}
    areas = {code: area for code, area in areas.items() if code not in divided}
    divided |= {parent for code in settings.positions for parent in above[code]}
    points = {code for code in settings.positions.keys() - divided if areas.keys().isdisjoint(above[code])}
    if not (drawn := sorted({*areas, *points})):
        return MapOutlines(0, 0, None, [])
    import shapely

    centres = np.array([settings.positions[code][::-1] for code in drawn])
    west = _west_of(centres[:, 0])
    centres[:, 0] = (centres[:, 0] - west) % 360 + west
    shapes = np.array(
        [
            _moved_to(areas[code], centre[0]) if code in areas else shapely.Point(centre)
            for code, centre in zip(drawn, centres, strict=True)
        ]
    )
    left, bottom, right, top = shapely.total_bounds(shapes)
    stretch = np.array([max(math.cos(math.radians((bottom + top) / 2)), 0.1), -1])
    extent = np.abs(np.array([right - left, top - bottom]) * stretch)
    scale = (_SIZE - 2 * _MARGIN) / max(extent.max(), 1e-6)
    size = np.maximum(extent * scale + 2 * _MARGIN, _SIZE / 4)
    middle = np.array([left + right, bottom + top]) / 2
    shapes = _simplified(shapely.transform(shapes, lambda xy: (xy - middle) * stretch * scale + size / 2))
    labels = shapely.get_coordinates(shapely.point_on_surface(shapes)).round().astype(int).tolist()
    regions = [
        RegionShape(code, "".join(_rings(shape)) or None, x, y)
        for code, shape, (x, y) in zip(drawn, shapes, labels, strict=True)
    ]
    return MapOutlines(math.ceil(size[0]), math.ceil(size[1]), settings.series.boundaries_credit, regions)


def _west_of(longitudes: np.ndarray[Any, Any]) -> float:
    """Return the longitude that ends the widest empty stretch, so that a map can cross the 180th meridian."""
    ordered = np.sort(longitudes)
    return float(ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()])


def _moved_to(area: Any, longitude: float) -> Any:
    """Move an area by whole turns round the Earth, so that it lies at the longitude."""
    from shapely.affinity import translate

    turns = round((longitude - area.centroid.x) / 360)
    return translate(area, 360 * turns) if turns else area


def _simplified(shapes: Any) -> Any:
    """Drop the detail that no screen shows, and then more and more until the limit is met or nothing more can go."""
    import shapely

    for tolerance in (0.7, 1.5, 3, 6):
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        # A region that is too small to keep an outline is drawn as a point.
        shapes = np.where(shapely.is_empty(simple), shapely.centroid(shapes), simple)
        if shapely.get_num_coordinates(shapes).sum() <= MAX_POINTS:
            break
    return shapes


def _rings(shape: Any) -> Iterator[str]:
    """Yield the SVG path of each of the shape's rings that is still an area after rounding."""
    import shapely

    for ring in shapely.get_rings(shapely.get_parts(shape)):
        points = shapely.get_coordinates(ring).round().astype(int)
        steps = np.diff(points[:-1], axis=0)
        if len(steps := steps[steps.any(axis=1)]) >= 2:
            yield f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, steps.ravel().tolist()))}z".replace(" -", "-")
