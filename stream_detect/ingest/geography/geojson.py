"""Read the features of a GeoJSON file, and name the cause if it is another format or is not in degrees."""

import re
from dataclasses import dataclass, field
from gzip import GzipFile
from io import BytesIO
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.formats.archives import BROKEN_ARCHIVE, unpacks_too_far
from stream_detect.ingest.formats.encodings import as_utf8, read_bytes
from stream_detect.ingest.geography.positions import describe_out_of_range
from stream_detect.ingest.geography.sources import InMemory, Source
from stream_detect.model.errors import InputError, quote
from stream_detect.model.geography import Position

MAX_BOUNDARIES_BYTES = 2**28

Points = NDArray[np.float64]  # Each row holds a longitude and a latitude.

_CONVERT = "Convert it to GeoJSON, for example with `ogr2ogr -t_srs EPSG:4326 out.geojson FILE`."
_OTHER_FORMATS = {
    rb"\x00\x00\x27\x0a": "a shapefile",
    rb"PK\x03\x04": "a zip archive, such as a packed shapefile",
    rb"SQLite format": "a GeoPackage",
    rb"(\xef\xbb\xbf)?\s*<": "XML, such as KML or GML, or a web page",
}


@dataclass
class Feature:
    """A feature is one entry of a GeoJSON file.

    Attributes:
        number: Its place in the file, counted from 1.
        polygons: Each polygon is a list of rings: its outline, and then its holes.
    """

    number: int
    id: Any
    properties: dict[str, Any]
    polygons: list[list[Points]] = field(default_factory=list)
    points: list[Points] = field(default_factory=list)


class _Document(msgspec.Struct):
    """The features stay text until their turn comes, since their numbers take far more room as Python objects."""

    type: Any = None
    features: list[msgspec.Raw] = []


def read_features(path: Source) -> list[Feature]:
    """Return the features of a file, which may be packed with gzip."""
    content = _read_text(path)
    try:
        document = msgspec.json.decode(content, type=_Document)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not GeoJSON: {error}") from None
    if document.type == "Topology":
        raise InputError(f"{path}: is TopoJSON, not GeoJSON. {_CONVERT}")
    if document.type not in ("FeatureCollection", "Feature"):
        raise InputError(f"{path}: is JSON, but not GeoJSON with the type 'FeatureCollection'. {_CONVERT}")
    features = []
    for number, text in enumerate([msgspec.Raw(content)] if document.type == "Feature" else document.features, 1):
        try:
            entry = msgspec.json.decode(text)
            features.append(Feature(number, entry.get("id"), dict(entry.get("properties") or {})))
            _add_geometry(features[-1], entry["geometry"])
        except InputError as error:
            raise InputError(f"{path}, feature {number}: {error}") from None
        except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError):
            raise InputError(f"{path}, feature {number}: is not a GeoJSON feature with a valid geometry") from None
    if not any(feature.polygons or feature.points for feature in features):
        raise InputError(f"{path}: has no feature with an outline or a point")
    _check_degrees(path, features)
    return features


def _read_text(path: Source) -> bytes:
    if isinstance(path, InMemory):
        return _encode(path)
    content = read_bytes(path, MAX_BOUNDARIES_BYTES)
    if content.startswith(b"\x1f\x8b"):
        try:
            content = GzipFile(fileobj=BytesIO(content)).read(MAX_BOUNDARIES_BYTES + 1)
        except BROKEN_ARCHIVE as error:
            raise InputError(f"{path}: is a gzip archive that cannot be unpacked: {error}") from None
        if len(content) > MAX_BOUNDARIES_BYTES:
            raise unpacks_too_far(str(path), MAX_BOUNDARIES_BYTES)
    for magic, kind in _OTHER_FORMATS.items():
        if re.match(magic, content):
            raise InputError(f"{path}: is {kind}, not GeoJSON. {_CONVERT}")
    if not content[:4096].translate(None, b"\x00\xef\xbb\xbf\xfe\xff").lstrip().startswith(b"{"):
        raise InputError(f"{path}: is not GeoJSON, which starts with '{{'" if content else f"{path}: is empty")
    return as_utf8(content, str(path))


def _encode(source: InMemory) -> bytes:
    """Return the GeoJSON text of a dictionary, or of an object such as a GeoDataFrame that can turn itself into one."""
    content = getattr(source.content, "__geo_interface__", source.content)
    if not isinstance(content, dict):
        raise InputError(f"{source}: must be a path, a GeoJSON dictionary or a GeoDataFrame")
    try:
        return msgspec.json.encode(content, enc_hook=lambda each: each.tolist() if hasattr(each, "tolist") else None)
    except (TypeError, RecursionError) as error:
        raise InputError(f"{source}: is not GeoJSON: {error}") from None


def _add_geometry(feature: Feature, geometry: dict[str, Any] | None) -> None:
    if geometry is None:
        return
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            if "LineString" not in part["type"]:  # Clipping an area often leaves stray lines beside it.
                _add_geometry(feature, part)
    elif kind in ("Polygon", "MultiPolygon"):
        for rings in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
            if rings and rings[0]:
                feature.polygons.append([_points(ring) for ring in rings if ring])
    elif kind in ("Point", "MultiPoint"):
        if points := geometry["coordinates"]:
            feature.points.append(_points([points] if kind == "Point" else points))
    else:
        raise InputError(f"is a {quote(kind)}, but a region must be a Polygon, a MultiPolygon or a Point")


def _points(coordinates: list[list[float]]) -> Points:
    points = np.array([(point[0], point[1]) for point in coordinates], dtype=np.float64)  # This drops any height.
    if points.ndim != 2 or not np.isfinite(points).all():
        raise ValueError("a point must be a pair of numbers")
    return points


def _check_degrees(path: Source, features: list[Feature]) -> None:
    """Refuse points that are not on the Earth. A longitude may pass 180, which keeps a Pacific country in one piece."""
    faults = []
    for feature in features:
        for points in [*feature.points, *(ring for rings in feature.polygons for ring in rings)]:
            if len(outside := points[(np.abs(points) > (360.001, 90.001)).any(axis=1)]):
                faults.append((feature.number, outside[np.abs(outside).max(axis=1).argmax()]))
    if faults:
        number, (longitude, latitude) = max(faults, key=lambda fault: bool(np.abs(fault[1]).max() > 180))
        cause = describe_out_of_range(Position(latitude, longitude)).removesuffix(".")
        raise InputError(f"{path}, feature {number}: {cause}. GeoJSON gives each point as [longitude, latitude].")
