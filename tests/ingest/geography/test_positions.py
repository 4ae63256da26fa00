"""The regions file gives positions, and a faulty one stops only a monitor that uses a map."""

import pytest

from stream_detect.model.errors import InputError, InputWarning
from stream_detect.model.geography import Region

pytestmark = pytest.mark.filterwarnings("error")

FAULTS = {
    "region,lat\na,1\n": "a column for the latitude, but none for the longitude",
    "region,lat,lon\na,1,2\nb,,3\n": "row 3: has a longitude but no latitude",
    "region,lat,lon\na,100,20\nb,5712345,412345\n": "row 3: latitude 5712345 and longitude 412345 are not degrees",
    "region,lat,lon\na,52°31′12″N,13.4\n": "row 2: lat .* is not degrees as a decimal number: write",
    "region;lat;lon\na;5.712.345;13,4\n": "row 2: lat '5.712.345' is not degrees",
    "region,lat,lon\na,-122.3,47.6\n": "row 2: latitude -122.3 and longitude 47.6 look swapped",
    "region,lat,lon\na,13.4E,52.5N\n": "row 2: lat '13.4E' is marked E, so .* look swapped",
    "region,lat,lon\na,1,-2W\n": "both a minus sign and a hemisphere",
    "region,lat,lon\na,1,2\na,1,3\n": "row 3: region 'a' is listed twice, with different positions",
    "region,latitude,latitude,lon\na,1,2,3\n": "more than one column for the latitude",
}


@pytest.mark.parametrize(
    "text",
    [
        "region,latitude,longitude\na,-33.875,-70.125\nb,NA,\n",
        "Region;Lng;Lat\na;-70,125;−33,875\n",
        "region;Latitude (°N);Long.\na;-３３．８７５;-70.125º\n",
        "GEOID\tINTPTLAT\tINTPTLONG\na\t33.875° S\tW70.125\n",
        '{"region": "a", "lat": -33.875, "lon": -70.125}\n',
    ],
)
def test_positions_are_read_however_they_are_spelt_and_stay_out_of_the_regions(load, text):
    settings = load(regions=text)
    assert settings.positions == {"a": (-33.875, -70.125)}
    assert settings.regions["a"] == Region()


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_is_an_error_if_a_detector_needs_a_map(load, needs_map, text):
    with pytest.raises(InputError, match=FAULTS[text]):
        load(regions=text)


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_is_otherwise_one_warning(load, text):
    with pytest.warns(InputWarning, match=FAULTS[text]) as warnings:
        settings = load(regions=text)
    assert (len(warnings), settings.positions, settings.regions["a"]) == (1, {}, Region())


def test_a_fault_is_an_error_if_there_are_boundaries(load):
    with pytest.raises(InputError, match="look swapped"):
        load(regions="region,lat,lon\na,-122.3,47.6\n", boundaries="{}")
