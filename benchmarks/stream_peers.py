"""Run one of the simpler consumers that the worker is measured against, and print its reports a second.

python -m benchmarks.stream_peers bare | faust MESSAGES
"""

import asyncio
import os
import sys
import tempfile
import time
from typing import Any

import faust
import msgspec
from aiokafka import AIOKafkaConsumer
from redis.asyncio import Redis

from stream_detect.config.environment import Environment, read_environment
from stream_detect.model.report import Report
from stream_detect.model.topic_names import REPORTS


async def bare(environment: Environment, messages: int) -> float:
    """Fetch and decode, with the fastest JSON decoder there is, and nothing else."""
    decode, seen, began = msgspec.json.Decoder(Report).decode, 0, 0.0
    topic = environment.name(REPORTS)
    async with AIOKafkaConsumer(topic, **environment.kafka_options, auto_offset_reset="earliest") as consumer:
        while seen < messages:
            for records in (await consumer.getmany(timeout_ms=1000, max_records=4000)).values():
                began = began or time.perf_counter()
                seen += len([decode(record.value) for record in records])
        return seen / (time.perf_counter() - began)


async def plain_faust(environment: Environment, messages: int) -> float:
    """Run an agent as Faust's manual would write it, with one Redis increment for each message."""
    app = faust.App(
        environment.name(f"plain-{os.getpid()}"),
        broker=f"kafka://{environment.kafka}",
        web_enabled=False,
        datadir=tempfile.gettempdir(),
    )
    redis, rate = Redis.from_url(environment.redis), asyncio.get_running_loop().create_future()

    @app.agent(app.topic(environment.name(REPORTS)))
    async def count(reports: Any) -> None:
        async for seen, report in reports.enumerate():
            await redis.hincrby(environment.name("plain"), f"{report['condition']} {report['region']} {report['date']}")
            if seen == 1000:
                began = time.perf_counter()
            elif seen == 1000 + messages:
                rate.set_result(messages / (time.perf_counter() - began))

    await app.start()
    return float(await rate)


async def main(peer: str, messages: int) -> None:
    print(await {"bare": bare, "faust": plain_faust}[peer](read_environment(), messages), flush=True)
    os._exit(0)  # Faust would work off its backlog first.


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
