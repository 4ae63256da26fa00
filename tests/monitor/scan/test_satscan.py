"""The clusters are those of SaTScan 10.3.2 on seven problems, whose data cannot be shipped with the project.

FIELD_FILES names a folder whose subfolder `satscan` holds the problems in `inputs` and SaTScan's output in `results`.
"""

import datetime as dt
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

from stream_detect.methods.scan.clusters import Search
from stream_detect.methods.scan.null_models import PoissonModel
from stream_detect.methods.scan.person_time import PersonTime
from stream_detect.methods.scan.zones import circular_zones, points_in_space
from stream_detect.model.series import SeriesKey
from tests.support.grid_map import Scanned

FOLDER = Path(os.environ.get("FIELD_FILES", "")) / "satscan"
CITY = {"study_periods": 24, "max_periods": 7}
PROBLEMS = {
    "de_permutation": {},
    "de_permutation_100km": {"max_km": 100},
    "de_poisson": {"model": "poisson"},
    "de_poisson_time_adjusted": {"model": "poisson_time_adjusted"},
    "nyc_permutation": CITY | {"max_km": 3},
    "nyc_permutation_weekday": CITY | {"min_periods": 2, "by_weekday": True, "secondary": "centre_outside"},
}

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="FIELD_FILES names no folder of them")


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv", dtype=dict.fromkeys(["region", "centre", "members"], str))


def assert_maxima_agree(name, maxima):
    assert ks_2samp(maxima.round(6), read(f"results/{name}_null_maxima")["statistic"]).pvalue > 0.001


@pytest.mark.parametrize("name", PROBLEMS)
def test_detect_finds_satscans_clusters(tmp_path, monkeypatch, name):
    null_maxima, drawn = Search.null_maxima, []
    monkeypatch.setattr(Search, "null_maxima", lambda *given: drawn.append(null_maxima(*given)) or drawn[-1])
    place, wanted = name.partition("_")[0], read(f"results/{name}_clusters")
    table = read(f"inputs/{place}_cases").astype({"date": "datetime64[s]"})
    scan = {"method": "scan", "p_value": "monte_carlo", "min_recurrence_days": 1} | PROBLEMS[name]
    calendar = {"period": "day", "start": "2001-11-01"} if place == "nyc" else {}
    Scanned(tmp_path, table, scan, places=read(f"inputs/{place}_locations"), calendar=calendar)
    found = pd.read_csv(tmp_path / "clusters.csv", dtype={"centre": str, "regions": str}).head(len(wanted))

    assert [sorted(each.split()) for each in found["regions"]] == [sorted(each.split()) for each in wanted["members"]]
    assert (
        found[["centre", "start", "count"]].values.tolist() == wanted[["centre", "start", "observed"]].values.tolist()
    )
    assert found["statistic"].tolist() == pytest.approx(wanted["statistic"].tolist(), abs=1e-6)
    assert found["expected"].tolist() == pytest.approx(wanted["expected"].tolist(), abs=0.005)
    assert_maxima_agree(name, drawn[0][0])


def test_the_kernels_find_satscans_clusters_in_new_mexico_by_years_age_and_sex():
    places, people, cases = (read(f"inputs/nm_{name}") for name in ("locations", "population", "cases"))
    censuses = {}
    for row in people.itertuples():
        census = censuses.setdefault((row.region, str(row.age_group), str(row.sex)), {})
        census[dt.date(row.year, 7, 1).toordinal()] = row.population
    strata = sorted({place[1:] for place in censuses})
    series = [SeriesKey("cancer", region, stratum) for region in places["region"] for stratum in strata]
    edges = np.array([dt.date(year, 1, 1).toordinal() for year in range(1973, 1993)])
    person_time = np.nan_to_num(PersonTime(censuses, {}).of(series, edges)).reshape(19, len(places), len(strata))
    table, codes = np.zeros(person_time.shape), places["region"].tolist()
    for row in cases.itertuples():
        table[row.year - 1973, codes.index(row.region), strata.index((str(row.age_group), str(row.sex)))] += row.count
    zones = circular_zones(points_in_space(places["latitude"].to_numpy(), places["longitude"].to_numpy()))
    search, wanted = (
        Search(PoissonModel(table, person_time, 1), zones, range(1, 10), 0.5),
        read("results/nm_poisson_clusters"),
    )

    for found, row in zip(search.clusters("disjoint"), wanted.itertuples(), strict=False):
        assert sorted(codes[region] for region in found.regions) == sorted(row.members.split())
        assert (codes[found.centre], 1992 - found.window) == (row.centre, int(row.start[:4]))
        assert search.model.cases[-found.window :, found.regions].sum() == row.observed
        assert found.statistic == pytest.approx(row.statistic, abs=1e-6)
    assert row.cluster == len(wanted)
    assert_maxima_agree("nm_poisson", search.null_maxima(999, [1])[0])
