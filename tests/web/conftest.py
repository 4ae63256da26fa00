"""The tests of the review app share these monitors, because each takes a while to feed."""

import datetime as dt
import json
import tomllib

import pytest

from tests.web import confusing_feed, map_feed, outbreak_feed
from tests.web.served import ServedMonitor


@pytest.fixture(scope="session")
def outbreak_folder(tmp_path_factory):
    outbreak_feed.write_files(folder := tmp_path_factory.mktemp("outbreak"))
    return folder


@pytest.fixture(scope="session")
def detected(outbreak_folder):
    """Return the folder with the files that `detect` writes for the outbreak feed."""
    return outbreak_feed.detect(outbreak_folder)


@pytest.fixture(scope="session")
def confusing_monitor(valkey, tmp_path_factory):
    """Yield the monitor of the confusing feed, and the folder with the files that `detect` writes for it."""

    async def scenario(stepwise):
        await stepwise.count([json.dumps(row).encode() for row in confusing_feed.rows()])
        await stepwise.close(str(confusing_feed.LAST))

    confusing_feed.write_files(folder := tmp_path_factory.mktemp("confusing"))
    served = ServedMonitor(valkey, tomllib.loads(confusing_feed.SETTINGS))
    served.feed(scenario)
    with served.running():
        yield served, outbreak_feed.detect(folder)


@pytest.fixture(scope="session")
def monitor(valkey, outbreak_folder):
    """Yield a monitor that has closed the outbreak feed and has an early alarm. Tests must not change it."""
    settings = tomllib.loads(outbreak_feed.SETTINGS)
    settings["series"]["regions"] = str(outbreak_folder / "regions.csv")

    async def scenario(stepwise):
        await stepwise.count(outbreak_feed.messages(outbreak_feed.rows()))
        await stepwise.close(str(outbreak_feed.LAST))
        await stepwise.count(outbreak_feed.messages([outbreak_feed.early_row(30)]))
        await stepwise.check_early_alarms()

    served = ServedMonitor(valkey, settings)
    served.feed(scenario)
    with served.running():
        yield served


@pytest.fixture
def own_monitor(monitor):
    """Yield a copy of `monitor` that the test may change."""
    with monitor.copy().running() as served:
        yield served


@pytest.fixture(scope="session")
def map_folder(tmp_path_factory):
    """Return the folder with the map feed's files, its bulletin, and its bulletin with small counts suppressed."""
    map_feed.write_files(folder := tmp_path_factory.mktemp("map"))
    map_feed.bulletin(folder, "bulletin.html", "--assessments", folder / "assessments.csv")
    map_feed.bulletin(folder, "suppressed.html", "--suppress-below", 5)
    return folder


@pytest.fixture(scope="session")
def map_monitor(valkey, map_folder):
    """Yield a monitor that has closed the map feed, and has since had a late report and one for the open week."""

    async def scenario(stepwise):
        await stepwise.count(map_feed.messages())
        await stepwise.close(str(map_feed.LAST))
        late = map_feed.message("late", "a1", map_feed.LAST, 100, map_feed.OPEN + dt.timedelta(3))
        await stepwise.count([late, map_feed.message("open", "a1", map_feed.OPEN, 9)])

    served = ServedMonitor(valkey, tomllib.loads((map_folder / "monitor.toml").read_text()))
    served.feed(scenario)
    with served.running():
        yield served
