"""Run one monitor on real servers, and inspect its workers, its topics and what it has stored."""

import asyncio
import datetime as dt
import json
import os
import random
import secrets
import subprocess
import sys
import urllib.error
import urllib.request
from collections import Counter
from pathlib import Path

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from deploy.local_kafka import free_port
from stream_detect.cli import main
from stream_detect.config.environment import read_environment
from stream_detect.kafka.broker import open_broker
from stream_detect.model.topic_names import ALARMS, REPORTS
from stream_detect.store.database import open_database
from stream_detect.store.ledger.period_buckets import buckets_with_entries, read_buckets, read_series_sources
from stream_detect.store.overview import read_overview
from tests.support.servers import LoggedProcess, wait_for

ROOT = Path(__file__).parents[2]
NEWPORT = ROOT / "stream_detect" / "datasets" / "salmonella_newport.csv"
QUICK = "settle_seconds = 0.5\ntakeover_seconds = 3\n"


def report(id, date, **fields):
    """Return the message of one report, which is of measles unless `fields` say otherwise."""
    fields = {"id": str(id), "condition": "measles", "date": date, **fields}
    return json.dumps(fields, default=dt.date.isoformat).encode()


def monday(week):
    """Return the date of a week of `weekly_reports`, as text."""
    return str(dt.date(2010, 1, 4) + dt.timedelta(weeks=week))


def weekly_reports(weeks, conditions=("measles", "mumps", "pertussis"), calm_weeks=260):
    """Return seeded counts from 2010-01-04 on. After the calm weeks, the last two of every 25 weeks are a spike."""
    draw = random.Random(1).randrange
    return [
        report(f"{name}-{week}", monday(week), condition=name, count=count)
        for week in range(weeks)
        for name in conditions
        for count in [draw(5, 15) + 40 * (week > calm_weeks and week % 25 > 22)]
    ]


def stream_detect(*arguments, **options):
    """Run the command in a process of its own."""
    command = [sys.executable, "-m", "stream_detect", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


async def stored_ledger(database, part="entries"):
    """Return the sums (count, missing) of the entries by bucket, series source and period, leaving out zeros."""
    series_sources = await read_series_sources(database, range((await read_overview(database)).series_sources))
    periods = await buckets_with_entries(database)
    buckets = await read_buckets(database, periods) if periods else []
    return summed([bucket.decode() for bucket in buckets], series_sources, part)


def summed(buckets, series_sources, part="entries"):
    counts, missing = Counter(), Counter()
    for bucket in buckets:
        for series_source, period, count, lacking in getattr(bucket, part).tolist():
            counts[bucket.period, series_sources[series_source], period] += count
            missing[bucket.period, series_sources[series_source], period] += lacking
    return {key: (counts[key], missing[key]) for key in counts if counts[key] or missing[key]}


class WorkerProcess(LoggedProcess):
    """A long-running command in a process of its own, with its log and its metrics."""

    def __init__(self, command, variables, log, cwd=ROOT):
        self.port = free_port()
        self._log = log
        variables = {**os.environ, "STREAM_DETECT_METRICS": f"127.0.0.1:{self.port}", **variables}
        with log.open("wb") as output:
            self.process = subprocess.Popen(command, env=variables, stdout=output, stderr=output, cwd=cwd)

    def exit_status(self):
        return self.process.wait(60)

    def get(self, path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metric(self, name, **labels):
        samples = [s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples]
        chosen = [s.value for s in samples if s.name == f"stream_detect_{name}" and labels.items() <= s.labels.items()]
        assert chosen, f"no sample of {name} {labels}"
        return sum(chosen)


class Deployment:
    """One monitor under a prefix of its own. Leaving the context kills the workers that it started."""

    def __init__(self, folder, kafka_address, redis_url):
        self.folder = folder
        self.config = folder / "monitor.toml"
        self.variables = {
            "STREAM_DETECT_KAFKA": kafka_address,
            "STREAM_DETECT_REDIS": redis_url,
            "STREAM_DETECT_PREFIX": f"{secrets.token_hex(4)}.",
            "STREAM_DETECT_CONFIG": str(self.config),
        }
        self.workers = []
        self.configure()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()

    @property
    def environment(self):
        return read_environment(self.variables)

    def configure(self, settings="", stream=QUICK):
        self.config.write_text(f"{settings}\n[stream]\n{stream}")

    def launch(self, module="stream_detect", cwd=ROOT, **variables):
        """Start a worker from the code in `cwd`, without waiting for it."""
        log = self.folder / f"worker-{len(self.workers)}.log"
        command = [sys.executable, "-m", module, "worker"]
        self.workers.append(WorkerProcess(command, self.variables | variables, log, cwd))
        return self.workers[-1]

    def start_worker(self, **options):
        """Start a worker, and return it once it owns a partition and a shard."""
        worker = self.launch(**options)

        def at_work():
            assert worker.process.poll() is None, worker.log
            return any(worker.is_named(name) and d.partitions and d.shards for name, d in self.overview.workers.items())

        wait_for(at_work, "the worker to start")
        return worker

    def command(self, *arguments, status=0):
        """Run a command in this process, and check its exit status."""
        result = CliRunner().invoke(main, list(map(str, arguments)), env=self.variables, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def with_database(self, job):
        async def run():
            async with open_database(self.environment.redis, self.environment.prefix) as database:
                return await job(database)

        return asyncio.run(run())

    def with_broker(self, job):
        async def run():
            async with open_broker(self.environment) as broker:
                return await job(broker)

        return asyncio.run(run())

    @property
    def overview(self):
        return self.with_database(read_overview)

    @property
    def ledger(self):
        return self.with_database(stored_ledger)

    def administer(self, action):
        """Call `action` with Kafka's admin client and the name of the reports' topic."""

        async def run():
            admin = AIOKafkaAdminClient(**self.environment.kafka_options)
            await admin.start()
            try:
                await action(admin, self.environment.name(REPORTS))
            finally:
                await admin.close()

        asyncio.run(run())

    def ends(self, topic=REPORTS):
        async def ask(broker):
            return await broker.end_offsets(await broker.topic(topic))

        return self.with_broker(ask)

    def create_topics(self, partitions=4):
        self.with_broker(lambda broker: broker.create_topics(partitions))

    def produce(self, values, partition=None, key=lambda value: None):
        async def send():
            options = self.environment.kafka_options
            async with AIOKafkaProducer(**options, acks="all", request_timeout_ms=3000) as producer:
                topic = self.environment.name(REPORTS)
                sent = [await producer.send(topic, value, key(value) or b"", partition) for value in values]
                await asyncio.gather(*sent)

        asyncio.run(send())

    def messages(self, topic):
        async def read(ends):
            found = []
            async with AIOKafkaConsumer(**self.environment.kafka_options, auto_offset_reset="earliest") as consumer:
                for partition, end in ends.items():
                    consumer.assign([place := TopicPartition(self.environment.name(topic), partition)])
                    while await consumer.position(place) < end:
                        found += (await consumer.getmany(timeout_ms=1000)).get(place, [])
            return found

        return asyncio.run(read(self.ends(topic)))

    def records(self, topic):
        return [json.loads(message.value) for message in self.messages(topic)]

    def alarms(self):
        """Return the published alarms by id, and check that every delivery of one alarm is the same."""
        alarms = {}
        for alarm in self.records(ALARMS):
            assert alarms.setdefault(alarm["id"], alarm) == alarm
        return alarms

    def wait_until_counted(self):
        ends = self.ends()

        def counted():
            overview = self.overview
            return all(overview.offsets.get(partition, 0) >= end for partition, end in ends.items()) and overview

        return wait_for(counted, "the reports to be counted")
