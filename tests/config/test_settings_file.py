"""The settings file is refused with a clear cause if a setting, or a plugin that it names, is wrong."""

import sys
from pathlib import Path

import pytest

from stream_detect import InputError
from stream_detect.config.settings_file import build_settings, load_settings
from stream_detect.methods.registry import DEFAULT_DETECTORS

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


SOUND_PLUGIN = """
from stream_detect.methods import DetectorSettings, Method
class Own(Method):
    class Options(DetectorSettings, tag="own"):
        window: int = 3
    def forecast(self, history): ...
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that puts a package with one plugin on the import path, laid out as pip would leave it."""

    def install_package(package, source, name="own"):
        metadata = tmp_path / package / f"{package}-1.0.dist-info"
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[stream_detect.methods]\n{name} = {package}:Own\n")
        (metadata.parent / f"{package}.py").write_text(source)
        monkeypatch.syspath_prepend(metadata.parent)

    yield install_package
    sys.modules.pop("acme", None)


def detectors(*tables):
    return build_settings({"detector": tables}, Path()).detector


def test_a_plugin_is_imported_only_when_the_settings_name_it(install):
    install("acme", SOUND_PLUGIN)
    detectors({"method": "ears"})
    with pytest.raises(InputError, match="did you mean 'own'"):
        detectors({"method": "onw"})
    assert "acme" not in sys.modules
    (options,) = detectors({"method": "own", "window": 5, "min_cases": [1, 1]})
    assert (options.label, options.window, options.min_cases) == ("own", 5, (1, 1))


FAULTY_PLUGINS = {
    "cannot be imported: ModuleNotFoundError: No module named 'absent'": "import absent",
    "cannot be imported: AttributeError": "",
    "is not a subclass of stream_detect.methods.Method": "def Own(): ...",
    "does not implement forecast": SOUND_PLUGIN.replace("forecast", "predict"),
    "needs an attribute Options": SOUND_PLUGIN.replace("class Options", "class Settings"),
    "has Options with the tag 'other'; give that class tag=\"own\"": SOUND_PLUGIN.replace('"own"', '"other"'),
    "has an option whose type cannot be read": SOUND_PLUGIN.replace("int", "Method"),
}


@pytest.mark.parametrize("cause", FAULTY_PLUGINS)
def test_a_faulty_plugin_is_refused_with_its_package_and_harms_no_other_monitor(install, cause):
    install("acme", FAULTY_PLUGINS[cause])
    with pytest.raises(InputError, match=f"method: 'own' of the package acme cannot be used: acme:Own {cause}"):
        detectors({"method": "own"})
    assert detectors({"method": "ears"})


def test_a_name_that_two_packages_register_is_refused(install):
    install("acme", SOUND_PLUGIN)
    install("rival", SOUND_PLUGIN)
    with pytest.raises(InputError, match="more than once, by the package acme and the package rival"):
        detectors({"method": "own"})
    assert detectors({"method": "ears"})


def test_a_plugin_cannot_take_the_name_of_a_built_in_method(install):
    install("acme", SOUND_PLUGIN.replace('"own"', '"cusum"'), name="cusum")
    with pytest.raises(InputError, match="'cusum' is a built-in method, and is also registered by the package acme"):
        detectors({"method": "cusum"})
    assert [type(options) for options in detectors()] == list(DEFAULT_DETECTORS)
    assert detectors({"method": "ears"})
