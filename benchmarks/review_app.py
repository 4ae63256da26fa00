"""Time the review app on a real country's counts: `python -m benchmarks.review_app FOLDER REGIONS.csv MAP.geojson`.

FOLDER has a file CONDITION.csv.gz for each condition, with the columns `date`, `region` and `count`. The benchmark
stores all of them in a Valkey server, and closes the last half year with a worker's own code, so that there are
episodes. It then starts `serve`, and opens episodes and maps in Chromium, each in a new tab with nothing cached. A view
has loaded when its map is drawn. The benchmark exits with 1 if one takes a second or more.
"""

import argparse
import asyncio
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from benchmarks.stream_servers import conclude
from stream_detect.store.database import open_database
from tests.support.servers import Valkey
from tests.support.stepwise_worker import StepwiseWorker
from tests.web.browsing import DESKTOP, chromium

MOST_SECONDS = 1.0
EPISODES_OPENED = 12
WEEKS_MONITORED = 26


def read_reports(folder: Path) -> pd.DataFrame:
    tables = (
        pd.read_csv(path, dtype={"region": str}).assign(condition=path.name.removesuffix(".csv.gz"))
        for path in sorted(folder.glob("*.csv.gz"))
    )
    reports = pd.concat(tables).sort_values("date", kind="stable", ignore_index=True)
    return reports.assign(id=reports.index.astype(str), report_date=reports["date"])


async def fill(url: str, settings: dict, reports: pd.DataFrame) -> None:
    """Count the reports and close their periods. The workers monitor only the last weeks, which saves time."""
    last = reports["date"].max()
    start = pd.Timestamp(last).date() - pd.Timedelta(weeks=WEEKS_MONITORED)
    async with open_database(url, "") as database:
        worker = await StepwiseWorker(database, settings | {"calendar": {"monitor_from": start}}).join()
        messages = reports.to_json(orient="records", lines=True).encode().splitlines()
        for begin in range(0, len(messages), 5000):
            await worker.count(messages[begin : begin + 5000])
        await worker.close(last)
        # With no settings to follow, `serve` uses its own. Those monitor every year, which is the most work for it.
        await database.client.hdel(database.key("meta"), "settings")


@contextmanager
def serving(url: str, config: Path) -> Iterator[tuple[str, int]]:
    """Start `serve`, and yield its address and its process id once it has said that it is ready."""
    command = [sys.executable, "-m", "stream_detect", "serve", "--config", str(config), "--port", "0"]
    variables = {name: value for name, value in os.environ.items() if not name.startswith("STREAM_DETECT_")}
    with subprocess.Popen(
        command, env=variables | {"STREAM_DETECT_REDIS": url}, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            ready = next(line for line in process.stderr if "The review app is on" in line)
            yield ready.split()[-1], process.pid
        finally:
            process.terminate()


def usage(pid: int) -> tuple[float, float]:
    """Return a process's processor time in seconds, and its peak memory in MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(peak) / 1024


def time_views(address: str, pid: int, conditions: list[str]) -> dict[str, list[tuple[float, float]]]:
    """Return, for each kind of view, the seconds until each was drawn and the processor time that it cost `serve`."""
    with chromium() as browser:
        api = browser.new_context().request
        episodes = json.loads(api.get(f"{address}api/episodes?limit={EPISODES_OPENED}").body())
        views = {
            "episode": [f"#/episodes/{episode['id']}" for episode in episodes],
            "map": [f"#/maps?condition={condition}" for condition in conditions],
            "overview": ["#/"],
        }

        def load(view: str) -> tuple[float, float]:
            with browser.new_context(viewport=DESKTOP) as context:
                page, used = context.new_page(), usage(pid)[0]
                page.goto(address + view, wait_until="commit")
                drawn = page.wait_for_function("() => document.querySelector('svg.map') && performance.now()")
                page.wait_for_function("() => !document.querySelector('.waiting')")
                return drawn.json_value() / 1000, usage(pid)[0] - used

        return {kind: list(map(load, addresses)) for kind, addresses in views.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("folder", "regions", "boundaries"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    reports = read_reports(given.folder)
    conditions = sorted(reports["condition"].unique())
    text = "[series]\n" + "".join(
        f"{key} = {json.dumps(str(getattr(given, key).resolve()))}\n" for key in ("regions", "boundaries")
    )
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, Valkey(Path(folder)) as valkey:
        (config := Path(folder) / "monitor.toml").write_text(text)
        asyncio.run(fill(valkey.url, tomllib.loads(text), reports))
        print(f"{len(conditions)} conditions, {len(reports):,} reports from {reports['date'].min()} on", flush=True)
        began = time.perf_counter()
        with serving(valkey.url, config) as (address, pid):
            print(
                f"start-up: {time.perf_counter() - began:.0f} s, with {usage(pid)[0]:.0f} s of processor time",
                flush=True,
            )
            timings = time_views(address, pid, conditions)
            print(f"peak memory of serve: {usage(pid)[1]:.0f} MB")
    for kind, pairs in timings.items():
        seconds, processor = zip(*pairs, strict=True)
        print(
            f"{kind}, {len(pairs)} views: {statistics.median(seconds):.2f} s at the median and {max(seconds):.2f} s "
            f"at most, with at most {max(processor):.2f} s of processor time in serve"
        )
    conclude(
        [
            (f"every {kind} loads in under {MOST_SECONDS:g} s", max(timings[kind])[0] < MOST_SECONDS)
            for kind in ("episode", "map")
        ]
    )


if __name__ == "__main__":
    main()
