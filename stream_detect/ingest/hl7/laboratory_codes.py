"""Look up the codes of a laboratory test and of its result in the `[laboratory]` table of the settings."""

import tomllib
from collections.abc import Iterable
from importlib.resources import files

import msgspec

from stream_detect.model.errors import warn
from stream_detect.model.settings.laboratory import LaboratorySettings, LaboratoryTest


def example_tests() -> tuple[LaboratoryTest, ...]:
    """Return the example table of tests, which is not validated."""
    text = files(__package__).joinpath("example_tests.toml").read_text(encoding="utf-8")
    return msgspec.convert(tomllib.loads(text)["laboratory"], LaboratorySettings).test


class LaboratoryCodes:
    """Says what a test is for, and whether a result is a case. With no table, it warns and uses the example.

    Attributes:
        windows: For each condition, the days after a patient's first positive specimen that belong to the same case.
    """

    def __init__(self, settings: LaboratorySettings) -> None:
        tests = settings.test or example_tests()
        self.windows = dict.fromkeys((test.condition for test in tests), settings.window_days)
        self.windows |= {test.condition: test.window_days for test in tests if test.window_days is not None}
        if not settings.test:
            warn(
                f"the settings define no [[laboratory.test]], so the example is used: {', '.join(self.windows)}. "
                "It is not validated."
            )
        self._negative, self._ignored = _folded(settings.negative), _folded(settings.ignore)
        self._tests: dict[str, list[tuple[str, frozenset[str]]]] = {}
        for test in tests:
            positive = _folded(test.positive or settings.positive)
            for code in _folded(test.loinc):
                self._tests.setdefault(code, []).append((test.condition, positive))

    def outcomes(self, test: Iterable[str], result: Iterable[str]) -> dict[str, bool]:
        """Return each condition that the test is for, and whether the result is a case of it.

        A test and a result may each have several codes, such as a standard one and a local one.
        """
        found: dict[str, bool] = {}
        results = _folded(result)
        for code in _folded(test):
            for condition, positive in self._tests.get(code, ()):
                found[condition] = found.get(condition, False) or not positive.isdisjoint(results)
        return found

    def is_negative(self, result: Iterable[str]) -> bool:
        return not self._negative.isdisjoint(_folded(result))

    def is_ignored(self, test: Iterable[str]) -> bool:
        return not self._ignored.isdisjoint(_folded(test))


def _folded(codes: Iterable[str]) -> frozenset[str]:
    return frozenset(" ".join(code.casefold().split()) for code in codes if code)
