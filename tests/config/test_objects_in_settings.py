"""Settings take DataFrames and GeoJSON objects where they take files."""

from pathlib import Path

import pandas as pd
import pytest

from stream_detect import InputError, datasets
from stream_detect.config.settings_file import build_settings

SQUARES = {
    "type": "FeatureCollection",
    "features": [
        {"id": code, "geometry": {"type": "Polygon", "coordinates": [[(x, 0), (x + 1, 0), (x + 1, 1), (x, 1), (x, 0)]]}}
        for x, code in enumerate("ABC")
    ],
}


def test_dataframes_give_the_same_settings_as_their_files(tmp_path):
    regions = datasets.german_states()
    people = regions[["region", "population"]].assign(year=2010)
    regions.to_csv(tmp_path / "regions.csv", index=False)
    people.to_csv(tmp_path / "people.csv", index=False)
    files = build_settings({"series": {"regions": "regions.csv", "population": "people.csv"}}, tmp_path)
    config = {"series": {"regions": regions.set_index("region"), "population": people}}
    frames = build_settings(config, Path())
    assert len(frames.regions) == len(frames.censuses) == 16
    assert (frames.regions, frames.censuses) == (files.regions, files.censuses)
    assert config["series"]["population"] is people


@pytest.mark.parametrize("boundaries", [SQUARES, type("GeoTable", (), {"__geo_interface__": SQUARES})()])
def test_boundaries_may_be_an_object(boundaries):
    settings = build_settings({"series": {"boundaries": boundaries}}, Path())
    assert (settings.regions["B"].neighbours, settings.positions["C"]) == (("A", "C"), (0.5, 2.5))


def test_a_dataframe_is_a_list_of_tables():
    detectors = pd.DataFrame([{"method": "rule", "cases": 3, "conditions": ["measles"]}, {"method": "ears"}])
    rule, ears = build_settings({"detector": detectors}, Path()).detector
    assert (rule.cases, rule.conditions, ears.label) == (3, ("measles",), "ears")


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"regions": pd.DataFrame({"town": ["A"], "size": [1]})}, "series.regions: no header row names a column"),
        ({"regions": pd.DataFrame({"region": []})}, "series.regions: has"),
        ({"regions": pd.DataFrame({"region": ["A", "B"], "population": [5, -1]})}, "series.regions, row 1"),
        ({"boundaries": pd.DataFrame({"region": ["A"]})}, "series.boundaries: must be a path, a GeoJSON dictionary"),
    ],
)
def test_an_error_names_the_setting(series, message):
    with pytest.raises(InputError, match=message):
        build_settings({"series": series}, Path())
