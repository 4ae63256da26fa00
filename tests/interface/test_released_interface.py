"""A program that was written against the released interface must keep working, so no released name may disappear."""

from pathlib import Path

import pytest

from tests.interface.surface import PARTS

pytestmark = pytest.mark.filterwarnings("ignore::stream_detect.InputWarning")


def released_lines(part):
    sections = Path(__file__).with_name("released.txt").read_text().split("# ")
    return next(set(lines[1:]) for lines in map(str.splitlines, sections[1:]) if lines[0] == part.__name__)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_everything_that_was_released_is_still_offered(part):
    released = released_lines(part)
    assert released
    assert sorted(released - set(part())) == []
