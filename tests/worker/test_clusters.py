"""A scan gives the same clusters in `detect`, in the embedded worker of `demo` and through Kafka."""

import asyncio
import datetime as dt
import json
import secrets
import time
import tomllib

import jsonschema
import msgspec
import pandas as pd
import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Episode
from stream_detect.model.settings.forward import Route
from stream_detect.model.topic_names import CLUSTERS, EPISODES
from stream_detect.notify.state import MessageThread
from stream_detect.notify.templates import MessageTemplates
from stream_detect.store.database import open_database
from stream_detect.store.fingerprints import settings_fingerprint
from stream_detect.worker.embedded import EmbeddedWorker
from tests.support.deployment import ROOT, report
from tests.support.grid_map import MONDAYS, SCAN, Scanned, cases, regions, settings_text
from tests.support.servers import wait_for
from tests.support.stepwise_worker import with_stepwise_worker

TABLE = cases(extra=7, weeks=slice(-4, None))
TABLE.loc[TABLE.index % 41 == 40, "count"] = None


def messages(table):
    return [
        report(row.Index, row.date.date(), region=row.region, count=None if pd.isna(row.count) else int(row.count))
        for row in table.itertuples()
    ]


def as_rows(clusters, columns):
    by_id = {cluster["id"]: cluster | {"regions": " ".join(cluster["regions"])} for cluster in clusters}
    return sorted([cluster[name] for name in columns] for cluster in by_id.values())


@pytest.fixture(scope="module")
def detected(tmp_path_factory):
    found = Scanned(tmp_path_factory.mktemp("scan"), TABLE, start="2020-01-06")
    assert set(found.clusters["status"]) == {"ok", "alarm"}
    return found


def assert_same_clusters(published, detected):
    assert as_rows(published, detected.clusters.columns) == sorted(detected.clusters.values.tolist())


def test_the_embedded_worker_gives_the_clusters_of_detect(valkey, tmp_path, detected):
    settings = build_settings(tomllib.loads(settings_text(tmp_path, SCAN)), tmp_path)

    async def replay():
        async with open_database(valkey.url, f"{secrets.token_hex(4)}.") as database:
            worker, values = EmbeddedWorker(database, settings, lambda _: None), messages(TABLE)
            chunks = ([(b"", value) for value in values[at : at + 100]] for at in range(0, len(values), 100))
            await worker.replay(chunks, settings.calendar.period_holding(MONDAYS[-1].date()))
            return worker.clusters

    assert_same_clusters(msgspec.to_builtins(asyncio.run(replay())), detected)


def test_a_cluster_stays_in_its_episode_through_restarts_and_its_page_describes_it(valkey, tmp_path, detected):
    async def scenario(worker):
        for date, week in TABLE.groupby("date"):
            await worker.count(messages(week))
            if date >= MONDAYS[-5]:
                worker.restart()
                await worker.close(str(date.date()))
        return worker

    worker = with_stepwise_worker(valkey.url, scenario, tomllib.loads(settings_text(tmp_path, SCAN)))
    assert_same_clusters(worker.published[CLUSTERS], detected)
    assert {event["episode"]["id"] for event in worker.published[EPISODES]} == set(detected.episodes["id"])
    (page,) = (event["episode"] for event in worker.published[EPISODES] if event["page"])
    assert page["cluster"] in worker.published[CLUSTERS]

    episode = msgspec.convert(page, Episode)
    thread = MessageThread(id="thread", severity=episode.severity, began=dt.datetime.now(dt.UTC))
    text = MessageTemplates(Route("on-call"), worker.settings, "").page(episode, thread).text
    (line,) = (line for line in text.splitlines() if line.startswith("Cluster: "))
    cluster = episode.cluster
    assert (
        f"{cluster.count} cases against {cluster.expected:.1f} expected from {cluster.start} to {cluster.end}" in line
    )
    assert "with a recurrence interval of" in line
    assert all(f"District {code}" in line for code in cluster.regions)


def test_workers_whose_regions_have_other_positions_have_another_fingerprint(tmp_path):
    def fingerprints(*detectors):
        maps = (regions(), regions().assign(latitude=lambda table: table["latitude"] + 1))
        texts = (settings_text(tmp_path, *detectors, places=places) for places in maps)
        return {settings_fingerprint(build_settings(tomllib.loads(text), tmp_path)) for text in texts}

    assert (len(fingerprints()), len(fingerprints(SCAN))) == (2, 2)


def test_kafka_gives_the_clusters_of_detect_when_the_worker_is_replaced(deployment, detected):
    deployment.configure(settings_text(deployment.folder, SCAN))
    for part, last in ((TABLE["date"] <= MONDAYS[-3], MONDAYS[-3]), (TABLE["date"] > MONDAYS[-3], MONDAYS[-1])):
        worker = deployment.start_worker()
        deployment.produce(messages(TABLE[part]), partition=0)
        deployment.command("close", "--through", last.date())
        worker.process.kill()
    assert_same_clusters(published := deployment.records(CLUSTERS), detected)
    assert {event["episode"]["id"] for event in deployment.records(EPISODES)} == set(detected.episodes["id"])
    for cluster in published:
        jsonschema.validate(cluster, json.loads((ROOT / "schemas/clusters.schema.json").read_text()))


def test_a_long_scan_blocks_neither_counting_nor_the_heartbeat(deployment):
    codes = [f"{number:04d}" for number in range(2000)]
    places = pd.DataFrame({"region": codes, "latitude": 50 + pd.RangeIndex(2000) / 2000, "longitude": 10})
    slow = SCAN | {"replications": 99_999, "p_value": "gumbel"}
    deployment.configure(settings_text(deployment.folder, slow, places=places))
    worker, weeks = deployment.start_worker(), MONDAYS[:21]
    pairs = ((date, code) for date in weeks for code in codes[date.week % 7 :: 7])
    deployment.produce([report(f"{date}{code}", date.date(), region=code) for date, code in pairs], partition=0)
    deployment.produce([report(f"later-{number}", MONDAYS[21].date(), region="0001") for number in (1, 2)], partition=0)
    scanned = Calendar().period_holding(MONDAYS[19].date())
    wait_for(lambda: deployment.overview.sealed >= scanned, "the first period with enough history to be sealed")
    until, number = time.monotonic() + 8, 0  # A worker that is silent for 3 seconds loses its lease.
    while time.monotonic() < until:
        deployment.produce([report(number := number + 1, MONDAYS[21].date(), region="0001")], partition=0)
        overview = deployment.wait_until_counted()
        assert any(map(worker.is_named, overview.workers))
        assert (worker.get("/livez")[0], "has not answered" in worker.get("/healthz")[1]) == (200, False)
    assert overview.assessed < scanned, "the scan should still be running"
    assert number > 3
