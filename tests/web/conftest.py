import json
import tomllib

import pytest

from tests.web import puzzles, story
from tests.web.served import Served


@pytest.fixture(scope="session")
def story_folder(tmp_path_factory):
    story.write_files(folder := tmp_path_factory.mktemp("story"))
    return folder


@pytest.fixture(scope="session")
def detected(story_folder):
    return story.detect(story_folder)


@pytest.fixture(scope="session")
def puzzling(valkey, tmp_path_factory):
    """The second feed's monitor, and the folder with what `detect` makes of it."""

    async def scenario(stepwise):
        await stepwise.count([json.dumps(row).encode() for row in puzzles.rows()])
        await stepwise.close(str(puzzles.LAST))

    puzzles.write_files(folder := tmp_path_factory.mktemp("puzzles"))
    served = Served(valkey, tomllib.loads(puzzles.SETTINGS))
    served.feed(scenario)
    with served.running():
        yield served, story.detect(folder)


@pytest.fixture(scope="session")
def monitor(valkey, story_folder):
    """It has closed the story's weeks, and has an early alarm in the next. Tests only read it."""
    settings = tomllib.loads(story.SETTINGS)
    settings["series"]["regions"] = str(story_folder / "regions.csv")

    async def scenario(stepwise):
        await stepwise.count(story.messages(story.rows()))
        await stepwise.close(str(story.LAST))
        await stepwise.count(story.messages([story.early_row(30)]))
        await stepwise.check_early_alarms()

    served = Served(valkey, settings)
    served.feed(scenario)
    with served.running():
        yield served


@pytest.fixture
def own_monitor(monitor):
    with monitor.copy().running() as served:
        yield served
