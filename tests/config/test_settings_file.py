import pytest

from stream_detect import InputError
from stream_detect.config.settings_file import load_settings

REFUSALS = {
    "[calender]": "calender: is not a setting; did you mean 'calendar'",
    "[calendar]\nwait_day = 1": "calendar.wait_day: is not a setting; did you mean 'wait_days'",
    "[calendar]\nwait_days = -1": "calendar.wait_days: -1 is not valid",
    '[calendar]\nweeks = "ISO8601"': "calendar.weeks: 'ISO8601' is not valid; .*iso, cdc|cdc, iso",
    '[calendar]\ntimezone = "Berlin"': "calendar.timezone: 'Berlin' is not an IANA time zone",
    '[series]\nstrata = ["count"]': "series.strata: 'count' is already the name of a field",
    '[[detector]]\nmethod = "farington"': r"detector\[0\].method: 'farington' .*did you mean 'farrington'",
    '[[detector]]\nmethod = "farrington"\nalpha = 2': r"detector\[0\].alpha: 2 is not valid",
    '[[detector]]\nmethod = "cusum"\n[[detector]]\nmethod = "cusum"': r"detector\[1\].name: 'cusum' names another",
    '[[detector]]\nmethod = "cusum"\npopulation = "offset"': r"detector\[0\] needs a population",
    '[detector]\nmethod = "cusum"': r"write \[\[detector\]\]",
    "wait_days =": "is not valid TOML",
}


@pytest.mark.parametrize(("settings", "cause"), REFUSALS.items())
def test_a_bad_setting_is_refused_with_its_file_key_and_cause(tmp_path, settings, cause):
    (tmp_path / "monitor.toml").write_text(settings)
    with pytest.raises(InputError, match=f"monitor.toml: .*{cause}"):
        load_settings(tmp_path / "monitor.toml")


def test_paths_are_relative_to_the_settings_and_other_columns_are_ignored(tmp_path):
    (tmp_path / "monitor.toml").write_text('[series]\nregions = "places.csv"\r\n', encoding="utf-8-sig")
    with pytest.raises(InputError, match=r"places\.csv: cannot be read"):
        load_settings(tmp_path / "monitor.toml")
    (tmp_path / "places.csv").write_text("Region;Mayor;Population\n01001;x;90.164\nNA;y;\n")
    regions = load_settings(tmp_path / "monitor.toml").regions
    assert {code: region.population for code, region in regions.items()} == {"01001": 90164, "NA": None}
