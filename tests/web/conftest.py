import tomllib

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from tests.web import story
from tests.web.served import Served


@pytest.fixture(scope="session")
def story_folder(tmp_path_factory):
    story.write_files(folder := tmp_path_factory.mktemp("story"))
    return folder


@pytest.fixture(scope="session")
def detected(story_folder):
    """The folder, with report.html and assessments.csv."""
    arguments = ["detect", story_folder / "cases.csv", "--config", story_folder / "monitor.toml"]
    arguments += ["--report", story_folder / "report.html", "--assessments", story_folder / "assessments.csv"]
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return story_folder


@pytest.fixture(scope="session")
def monitor(valkey, story_folder):
    """It has closed the story's weeks, and has an early alarm in the next. Tests only read it."""
    settings = tomllib.loads(story.SETTINGS)
    settings["series"]["regions"] = str(story_folder / "regions.csv")

    async def scenario(bench):
        await bench.count(story.messages(story.rows()))
        await bench.close(str(story.LAST))
        await bench.count(story.messages([story.early_row(30)]))
        await bench.glance()

    served = Served(valkey, settings)
    served.feed(scenario)
    with served.running():
        yield served


@pytest.fixture
def own_monitor(monitor):
    with monitor.copy().running() as served:
        yield served
