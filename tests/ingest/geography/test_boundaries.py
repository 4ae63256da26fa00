"""A GeoJSON file supplies the centres and the neighbours that the regions file lacks."""

import gzip
import json

import pytest

from stream_detect.ingest.geography import geojson
from stream_detect.model.errors import InputError, InputWarning
from stream_detect.model.geography import Region

pytestmark = pytest.mark.filterwarnings("error")


def ring(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(code, coordinates, kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "id": code, "properties": properties, "geometry": geometry}


def square(code, west=0, south=0, **properties):
    return feature(code, [ring(west, south, west + 1, south + 1)], **properties)


def collection(*features):
    return {"type": "FeatureCollection", "features": features}


def in_a_row(*codes):
    return collection(*(square(code, west) for west, code in enumerate(codes)))


def neighbours(settings):
    return {code: "".join(region.neighbours) for code, region in settings.regions.items()}


@pytest.mark.parametrize(
    ("features", "centre"),
    [
        ([feature("a", [13.4, 52.5, 34], "Point")], (52.5, 13.4)),
        ([square("a"), feature("a", [0.1, 0.2], "Point")], (0.2, 0.1)),
        ([feature("a", [[ring(0, -1, 3, 1)], [ring(9, -1, 10, 1)]], "MultiPolygon")], (0, 3.5)),
        ([square("a"), square("a"), square("a", 1)], (0.5, 1)),
        ([square("a", 0, -0.5), square("a", 0, 59.5)], (20, 0.5)),
        ([feature("a", [ring(0, -2, 4, 2), ring(1, -1, 2, 1)])], (0, 29 / 14)),
        ([feature("a", [[ring(179, 0, 180, 1)], [ring(-180, 0, -177, 1)]], "MultiPolygon")], (0.5, -179)),
        ([feature("a", [ring(177, 0, -179, 1)])], (0.5, 179)),
        ([feature("a", [ring(179, 0, 183, 1)])], (0.5, -179)),
        ([feature("a", [[[0, 0], [2, 2], [2, 0], [0, 2]]])], (1, 1)),
    ],
)
def test_a_centre_is_weighted_by_area(load, features, centre):
    assert load(boundaries=collection(*features)).positions == {"a": pytest.approx(centre, abs=1e-6)}


@pytest.mark.parametrize("margin", [0, 0.002, -0.002])
def test_a_side_makes_neighbours_despite_gaps_and_overlaps_but_a_corner_does_not(load, margin):
    corners = {"a": (0, 0), "b": (1, 0), "c": (0, 1), "d": (1, 1), "e": (2.05, 0)}
    features = [feature(code, [ring(x, y, x + 1 + margin, y + 1 + margin)]) for code, (x, y) in corners.items()]
    assert neighbours(load(boundaries=collection(*features))) == {"a": "bc", "b": "ad", "c": "ad", "d": "bc", "e": ""}


def test_neighbours_meet_in_a_hole_and_across_the_180th_meridian(load):
    around = feature("a", [ring(177, -1, 180, 2), ring(178, 0, 179, 1)])
    settings = load(boundaries=collection(around, square("b", 178), square("c", -180)))
    assert neighbours(settings) == {"a": "bc", "b": "a", "c": "a"}


def test_the_regions_file_wins_and_parents_are_a_level_of_their_own(load):
    regions = "region,parent,lat,lon,neighbours\na,P,0.1,0.2,c\nb,P,,,\nc,Q,,,\nP,T,,,\nQ,T,,,\n"
    parents = feature("P", [ring(0, 0, 2, 1)]), square("Q", 2)
    settings = load(regions=regions, boundaries=collection(*in_a_row(*"abc")["features"], *parents))
    assert neighbours(settings) == {"a": "c", "b": "ac", "c": "b", "P": "Q", "Q": "P", "T": ""}
    assert (settings.positions["a"], settings.positions["b"]) == ((0.1, 0.2), (0.5, 1.5))


def test_the_features_are_the_regions_of_a_packed_file_with_a_byte_order_mark(load):
    text = json.dumps(collection(square(7, NAME="Köln"), square(1, 5, region="b")), ensure_ascii=False)
    assert load(boundaries=gzip.compress(text.encode("utf-8-sig"))).regions == {"7": Region("Köln"), "b": Region()}


def test_ids_are_used_if_the_property_region_means_something_else(load):
    boundaries = collection(*(square(code, west, region="South") for west, code in enumerate("abc")))
    assert neighbours(load(regions="region\na\nb\nc\n", boundaries=boundaries)) == {"a": "b", "b": "ac", "c": "b"}
    with pytest.warns(InputWarning, match="joined by their property 'region'"):
        load(boundaries=boundaries)


def test_a_few_codes_that_do_not_match_are_named(load):
    with pytest.warns(InputWarning) as warnings:
        settings = load(regions="region\na\nb\nc\n", boundaries=in_a_row("a", "b", "x"))
    assert [str(warning.message)[-3:] for warning in warnings] == ["'x'", "'c'"]
    assert neighbours(settings) == {"a": "b", "b": "a", "c": ""}


def test_a_swap_within_range_is_noticed_against_the_outlines(load):
    with pytest.warns(InputWarning, match="look swapped"):
        load(regions="region,lat,lon\na,13.4,52.5\n", boundaries=collection(square("a", 13, 52)))


@pytest.mark.parametrize(
    ("boundaries", "cause"),
    [
        (in_a_row("x", "y"), "none of its codes matches .* 'x', 'y', but the regions are '01', '11', '12'"),
        (in_a_row(1, 11, 12), "only 2 of its 3 codes match .* Leading zeros"),
        (in_a_row(11, "x", "y"), "only 1 of its 3 codes match"),
        (collection(square(0, AGS="01")), "The property 'AGS' holds the regions' codes"),
        (collection(square(None, GEN="Kiel")), "feature 1: has no code, .* Its properties are 'GEN'"),
        (collection(square("*")), "feature 1: its code .* is reserved"),
        (collection(square("01", 100, 100), square("11", 412345, 5712345)), "feature 2: .* are not degrees"),
        (collection(square("01", 47, -122)), "feature 1: .* look swapped"),
        (collection(feature("01", [[0, 0], [1, 1]], "LineString")), "feature 1: is a 'LineString'"),
        (collection(feature("01", [[0, 0], [1, 1]])), "feature 1: is not a GeoJSON feature with a valid geometry"),
        (collection(), "has no feature"),
        ({"type": "Topology", "objects": {}}, "is TopoJSON"),
        ({"features": [{"attributes": {}}]}, "is JSON, but not GeoJSON"),
        (b"\x00\x00\x27\x0a\x00", "is a shapefile"),
        ("<?xml version='1.0'?><kml/>", "such as KML"),
        ("region,name\n", "is not GeoJSON"),
        ('{"type": "FeatureCollection", "features": [', "is not GeoJSON: .*truncated"),
        (gzip.compress(b"{}", mtime=0)[:-3], "cannot be unpacked"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(load, boundaries, cause):
    with pytest.raises(InputError, match=cause):
        load(regions="region\n01\n11\n12\n", boundaries=boundaries)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_over_the_limit_is_refused(load, monkeypatch, pack):
    monkeypatch.setattr(geojson, "MAX_BOUNDARIES_BYTES", 2**20)
    with pytest.raises(InputError, match="the limit of 1 MiB"):
        load(boundaries=pack(b" " * (2**20 + 1)))
