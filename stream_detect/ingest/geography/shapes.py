"""Work out the centres and the neighbours of regions from their outlines.

Shapes are in degrees of longitude and latitude. One that crosses the 180th meridian is kept in one piece, so its
longitudes may pass 180. This module loads shapely, and is imported only if there are boundaries.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from shapely.affinity import translate

from stream_detect.ingest.geography.geojson import Feature, Points
from stream_detect.model.geography import Position

GAP = 0.005  # A gap between two regions is ignored up to this share of the square root of the smaller one's area.
STRETCH = 6  # Borders must be that close for this many times the gap. At a square corner, they are for two.


def area_of(features: Sequence[Feature]) -> shapely.Geometry:
    """Return the area that the features cover together. It is empty if they are only points."""
    polygons = [_polygon(rings) for feature in features for rings in feature.polygons if len(rings[0]) >= 3]
    if not (polygons := [polygon for polygon in polygons if not polygon.is_empty]):
        return shapely.Polygon()
    middle = max(polygons, key=lambda polygon: polygon.area).centroid.x
    turns = [_turn(polygon.bounds[0] / 2 + polygon.bounds[2] / 2, middle) for polygon in polygons]
    parts = [translate(polygon, turn) if turn else polygon for polygon, turn in zip(polygons, turns, strict=True)]
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def centre_of(features: Sequence[Feature], area: shapely.Geometry) -> Position | None:
    """Return the point that the features give, or else the centre of their area. Several points give their mean."""
    if given := [points for feature in features for points in feature.points]:
        points = np.concatenate(given)
        points[:, 0] += [_turn(longitude, points[0, 0]) for longitude in points[:, 0]]
        longitude, latitude = points.mean(axis=0)
    elif area.is_empty:
        return None
    else:
        parts = shapely.get_parts(area)
        centres = shapely.get_coordinates(shapely.centroid(parts))
        weights = shapely.area(parts) * np.cos(np.radians(centres[:, 1]))  # A degree east shrinks towards the poles.
        longitude, latitude = np.average(centres, axis=0, weights=weights)
    # Rounding, to about a centimetre, keeps the last bits of the geometry library out of the order of distances.
    return Position(round(float(latitude), 7), round(float(longitude + _turn(longitude, 0)), 7))


def neighbours_among(areas: Mapping[str, shapely.Geometry]) -> dict[str, tuple[str, ...]]:
    """Return for each region the others with which it shares a stretch of border. A shared corner is not enough."""
    placed = [(code, area) for code, area in areas.items() if not area.is_empty]
    if not placed:
        return {}
    east = max(area.bounds[2] for _, area in placed)
    placed += [(code, translate(area, 360)) for code, area in placed if area.bounds[0] + 360 < east + 1]
    codes, shapes = [code for code, _ in placed], np.array([area for _, area in placed], dtype=object)
    borders, gaps = shapely.boundary(shapes), GAP * np.sqrt(shapely.area(shapes))
    boxes = shapely.box(*(shapely.bounds(shapes) + np.outer(gaps, [-1, -1, 1, 1])).T)
    shapely.prepare(shapes)
    found: dict[str, set[str]] = {code: set() for code in codes}
    for small, large in shapely.STRtree(shapes).query(boxes).T.tolist():
        if (gaps[small], small) >= (gaps[large], large) or codes[small] == codes[large]:
            continue
        if shapely.dwithin(shapes[large], shapes[small], gaps[small]) and (
            shapely.intersection(borders[small], borders[large]).length > 0
            or _runs_along(borders[small], shapely.intersection(shapes[large], boxes[small]), gaps[small])
        ):
            found[codes[small]].add(codes[large])
            found[codes[large]].add(codes[small])
    return {code: tuple(sorted(others)) for code, others in found.items()}


def _runs_along(border: shapely.Geometry, area: shapely.Geometry, gap: float) -> bool:
    """Say whether a stretch of the border lies in the area, or within the gap from it."""
    near = shapely.buffer(shapely.simplify(area, gap / 10), gap, quad_segs=2)
    return bool(shapely.intersection(border, near).length > STRETCH * gap)


def _polygon(rings: Sequence[Points]) -> shapely.Geometry:
    """Return a valid shape for an outline and its holes, even if simplifying has made them cross themselves."""
    outline, *holes = (_in_one_piece(ring) for ring in rings if len(ring) >= 3)
    holes = [hole + np.array([_turn(hole[:, 0].mean(), outline[:, 0].mean()), 0]) for hole in holes]
    polygon = shapely.Polygon(outline, holes)
    return polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _in_one_piece(ring: Points) -> Points:
    """Continue a ring past the 180th meridian where it jumps to the other side. A ring round a pole stays as it is."""
    turns = np.cumsum(np.round(np.diff(ring[:, 0], append=ring[0, 0]) / 360))
    if turns[-1] or not turns.any():
        return ring
    return np.column_stack([ring[:, 0] - 360 * np.roll(turns, 1), ring[:, 1]])


def _turn(longitude: float, towards: float) -> int:
    """Return the multiple of 360 degrees that brings a longitude nearest to another."""
    return 360 * round((towards - longitude) / 360)
