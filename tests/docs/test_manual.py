"""The manual agrees with the code, and its links lead somewhere."""

import re
import tomllib

import pytest

from docs.settings_reference import PAGE, updated_page
from tests.support.deployment import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *(path for name in ("docs", "examples") for path in (ROOT / name).rglob("*.md"))])
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)

each_page = pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))


def prose(path):
    return CODE_BLOCK.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_settings_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == updated_page(), "run `make docs`"


@each_page
def test_every_link_leads_to_a_file_and_a_heading(path):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(path)):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@each_page
def test_every_toml_example_can_be_parsed(path):
    examples = [text for kind, text in CODE_BLOCK.findall(path.read_text(encoding="utf-8")) if kind == "toml"]
    assert all(map(tomllib.loads, examples))
