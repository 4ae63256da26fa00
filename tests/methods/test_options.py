"""No option is silently ignored, and those that all methods share mean the same in each."""

import msgspec
import numpy as np
import pandas as pd
import pytest

from stream_detect import detect
from stream_detect.methods.registry import METHODS
from stream_detect.model.settings.monitor import DetectorSettings
from tests.support.series import side_by_side, square_map

pytestmark = pytest.mark.filterwarnings("ignore:only method")

WEEKS, MONITORED = 300, 20
WITH_BASELINE = [name for name in METHODS if name != "rule"]
OTHER_VALUES = {
    **{"min_cases": [10_000, 1], "exclude": [["2014-01-01", "2015-06-30"]], "years": 4, "half_window": 2},
    **{"align": "week_number", "alpha": 0.1, "reweight": False, "trend": False, "power": "none", "seasons": 4},
    **{"skip_recent": 5, "population_offset": True, "family": "poisson", "shift": 2, "window": 1, "threshold": 3},
    **{"false_alarm_probability": 0.2, "horizon": 10, "harmonics": 2, "population": "offset", "train_periods": 90},
    **{"refit_every": 5, "reset": False, "pool": False, "null": "poisson", "simulations": 999, "seed": 1, "fdr": "bh"},
    **{"level": 0.2, "cap": 20, "alpha_max": 4, "beta_max": 0.5, "max_period": 3, "variant": "C1", "min_sd": 20},
    **{("ears", "baseline"): 9, ("spatial_cusum", "baseline"): "glm"},
    ("spatial_cusum", "exclude"): [["2014-01-01", "2014-06-30"]],
    "reassess": 2,
    **{("mem", "seasons"): 2, "slope": 4, "weeks": [10, 40], "cases": 15, "periods": 3, "across_regions": True},
    ("ears", "stride"): 2,
    ("ears", "exclude"): [["2015-05-01", "2015-05-10"]],
}
NEEDED_BESIDE = {
    ("multiscale", "level"): {"fdr": "bh"},
    ("rule", "periods"): {"cases": 40},
    ("rule", "across_regions"): {"cases": 40},
    ("cusum", "window"): {"shift": "estimate"},
    ("cusum", "horizon"): {"false_alarm_probability": 0.1},
    **{("spatial_cusum", option): {"baseline": "glm"} for option in ("harmonics", "trend", "refit_every")},
}


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("map")
    years = range(2010, 2016)
    people = [(year, f"r{region:04d}", 900 + 50 * (year % 3)) for year in years for region in range(4)]
    pd.DataFrame(people, columns=["date", "region", "population"]).to_csv(folder / "people.csv", index=False)
    return square_map(folder / "map.csv", 2) | {"population": str(folder / "people.csv")}


def made_up_counts():
    counts = np.random.default_rng(7).negative_binomial(np.linspace(8, 14, WEEKS)[:, None], 0.5, (WEEKS, 4))
    counts[-8:-5] *= 4
    counts[WEEKS - MONITORED - 20] = counts[-15] = 30
    return counts.astype(float)


def run(series, counts, detectors):
    table = side_by_side(counts)
    result = detect(table, {"series": series, "detector": detectors}, start=table["date"].iloc[-MONITORED].date())
    return result if detectors[0]["method"] == "rule" else result.query("region != '*'")


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("method", METHODS)
def test_every_option_changes_the_result(series, method):
    options = [field.name for field in msgspec.structs.fields(METHODS[method].Options)]
    refused = ("min_cases", "exclude") if method == "rule" else ()
    # The option `share` needs denominators, and tests/monitor/test_shares.py tests it.
    options = [option for option in options if option not in ("name", "conditions", "share", *refused)]
    # One run holds a detector for each changed option, and the detectors that they are compared with.
    detectors, compared_with = {}, {}
    for option in options:
        needed = NEEDED_BESIDE.get((method, option), {})
        usual = compared_with[option] = " ".join(["usual", *needed])
        detectors[usual] = needed
        detectors[option] = needed | {option: OTHER_VALUES.get((method, option), OTHER_VALUES.get(option))}
    result = run(
        series, made_up_counts(), [{"method": method, "name": name, **each} for name, each in detectors.items()]
    )
    rows = {name: each.drop(columns="method").reset_index(drop=True) for name, each in result.groupby("method")}
    for option in options:
        assert (rows[option]["status"] != "not_assessed").any(), option
        assert not rows[compared_with[option]].equals(rows[option]), option


@pytest.mark.parametrize("method", METHODS)
def test_every_option_is_in_the_docstring_and_has_a_description(method):
    shared = DetectorSettings.__struct_fields__
    for field in msgspec.inspect.type_info(METHODS[method].Options).fields:
        if field.name not in shared:
            assert f"{field.name}: " in METHODS[method].__doc__
            assert field.type.extra_json_schema["description"].endswith("."), field.name


@pytest.mark.parametrize("method", WITH_BASELINE)
def test_an_excluded_outbreak_is_as_good_as_missing(series, method):
    first = WEEKS - MONITORED - (5 if method == "ears" else 50)
    days = side_by_side(np.zeros((WEEKS, 1)))["date"].iloc[[first, first + 2]] + pd.Timedelta(days=3)
    outbreak, missing = made_up_counts(), made_up_counts()
    outbreak[first : first + 3], missing[first : first + 3] = 500, np.nan
    figures, plain = ["expected", "upper", "p_value"], {"method": method}
    both = run(series, outbreak, [plain, plain | {"name": "excluding", "exclude": [days.dt.date.tolist()]}])
    included, excluded = (
        both[both["method"] == name][figures].reset_index(drop=True) for name in (method, "excluding")
    )
    pd.testing.assert_frame_equal(excluded, run(series, missing, [plain])[figures].reset_index(drop=True))
    assert not excluded.equals(included)


@pytest.mark.parametrize("method", WITH_BASELINE)
def test_a_missing_count_is_not_assessed_and_is_no_zero_in_later_baselines(series, method):
    counts = np.full((WEEKS, 4), 6.0)
    counts[::3] = np.nan
    result = run({"regions": series["regions"]}, counts, [{"method": method}])
    assert result["count"].isna().tolist() == (result["status"] == "not_assessed").tolist()
    np.testing.assert_allclose(result["expected"].dropna(), 6)


@pytest.mark.parametrize("method", WITH_BASELINE)
def test_after_years_of_zeros_one_case_is_quiet_and_an_outbreak_alarms(series, method):
    counts = np.zeros((WEEKS, 4))
    counts[-10, 0], counts[-2:, 0] = 1, 15
    result = run(series, counts, [{"method": method}]).query("region == 'r0000'")
    assert result["status"].tolist()[:-2] == ["ok"] * (MONITORED - 2)
    assert "alarm" in result["status"].tolist()[-2:]


@pytest.mark.parametrize("method", ["cusum", "spatial_cusum"])
def test_the_cusums_run_on_days(series, method):
    table = side_by_side(np.vstack([np.random.default_rng(0).poisson(5, (280, 4)), [[60] * 4]]))
    table["date"] = np.tile(pd.date_range("2015-01-01", periods=281), 4)
    config = {"calendar": {"period": "day"}, "series": series, "detector": [{"method": method}]}
    assert detect(table, config).query("region == 'r0000'")["status"].tolist()[-2:] == ["ok", "alarm"]
