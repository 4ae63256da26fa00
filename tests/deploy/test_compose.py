"""Tests of docker-compose.yml that need no Docker engine. They validate the file and run each service's command."""

import datetime as dt
import json
import math
import re
import shutil
import subprocess

import pytest
import yaml

from deploy.grafana.generate import FOLDER
from tests.deploy.services import COMPOSE, DOCKERFILE, running_services
from tests.support.deployment import NEWPORT, ROOT
from tests.support.servers import require, wait_for

LAST = dt.date(2011, 11, 14)  # The Newport outbreak peaks in this week.


@pytest.mark.parametrize("more", [[], ["-f", "deploy/docker-compose.sentinel.yml"]], ids=["alone", "with Sentinel"])
def test_compose_accepts_the_file(more):
    plugin = (
        shutil.which("docker") and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    )
    if not plugin:
        require("docker-compose")
    command = ["docker", "compose"] if plugin else ["docker-compose"]
    command += ["-f", "docker-compose.yml", *more]
    done = subprocess.run([*command, "config", "--quiet"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_images_are_pinned_ports_are_on_loopback_and_what_is_named_exists():
    for service in yaml.safe_load(COMPOSE)["services"].values():
        image = service.get("image") or re.search(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)[1]
        assert re.search(r":v?\d+\.\d+\.\d+", image)
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all((ROOT / each.split(":")[0]).exists() for each in service["volumes"] if each.startswith("."))
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.MULTILINE)
    allowed = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.*) \S+$", DOCKERFILE, re.MULTILINE):
        assert all((ROOT / source).exists() and f"!{source}" in allowed for source in line.split())


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Yield the services in the middle of an outbreak, with one rejected report and one laboratory that is silent."""
    folder = tmp_path_factory.mktemp("compose")
    header, *rows = NEWPORT.read_text().splitlines()
    (file := folder / NEWPORT.name).write_text("\n".join([header, *(row for row in rows if row[:10] <= str(LAST))]))
    steady = "".join(f"{LAST - dt.timedelta(weeks=back)},80,lab7\n" for back in range(410, 0, -1))
    (other := folder / "measles.csv").write_text(f"date,count,source\n{steady}")
    with running_services(folder) as services:
        wait_for(lambda: services.query("sum(up)") == [2], "the first scrapes")
        deployment = services.deployment
        deployment.command("send", file, other)
        deployment.produce([b"junk"], partition=0)
        deployment.command("close", "--through", LAST)
        closed = dt.datetime.combine(LAST, dt.time(), dt.UTC).timestamp()
        wait_for(lambda: services.query("stream_detect_last_closed_period_timestamp_seconds") == [closed], "a scrape")
        yield services


@pytest.mark.kafka
def test_the_services_commands_make_a_monitor_that_prometheus_scrapes(stack):
    query, deployment = stack.query, stack.deployment
    assert "appendonly" not in deployment.command("status").stdout
    assert query('stream_detect_reports_total{outcome="counted"}') == [411 * 16 + 410]
    assert query("sum(stream_detect_alarms_total)") == [len(deployment.alarms())]
    assert query('sum(stream_detect_series{method="cusum"})') == [17 + 1]
    assert query("stream_detect_consumer_lag") == [0] * 4
    assert query("stream_detect_outbox_depth") == [0]
    assert query("stream_detect_close_duration_seconds_count")[0] >= 411
    for port in ("9464", "9465"):
        subprocess.run(["promtool", "check", "metrics"], input=stack.get(port, "/metrics"), check=True)


@pytest.mark.kafka
def test_every_panels_query_returns_data(stack):
    def has_data(expression):
        for variable, value in {"$condition": ".*", "$region": ".*", "$__rate_interval": "1m"}.items():
            expression = expression.replace(variable, value)
        return any(map(math.isfinite, stack.query(expression)))

    boards = [json.loads(path.read_text()) for path in FOLDER.glob("*.json")]
    queries = [target["expr"] for board in boards for panel in board["panels"] for target in panel["targets"]]
    variables = [each["query"] for board in boards for each in board["templating"]["list"] if each["type"] == "query"]
    queries += [re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", each) for each in variables]
    assert len(boards) == 2
    assert not has_data("stream_detect_no_such_metric")
    for expression in queries:
        wait_for(lambda: has_data(expression), expression, seconds=20)  # noqa: B023


@pytest.mark.kafka
def test_the_gauges_show_the_outbreak(stack):
    newport = 'condition="salmonella_newport", region="*", method="cusum"'
    wait_for(lambda: stack.query(f"stream_detect_series_observed{{{newport}}}") == [45], "the peak")
    assert stack.query('sum(stream_detect_episodes{status="open", severity=~"high|critical"})') == [1]
    assert stack.query('stream_detect_source_shortfall_cases{source="lab7"}') == [80]


@pytest.mark.kafka
def test_the_outbreak_and_the_silent_laboratory_reach_alertmanager_and_the_review_app(stack):
    def receivers():
        alerts = json.loads(stack.get("9093", "/api/v2/alerts"))
        return {receiver["name"] for alert in alerts for receiver in alert["receivers"]}

    wait_for(lambda: receivers() == {"on-call", "operator"}, "both receivers")
    assert b"salmonella_newport" in stack.get("8080", "/api/episodes")


@pytest.mark.kafka
def test_the_rules_run_on_metrics_that_exist_and_their_alerts_have_somewhere_to_go(stack):
    def rules():
        (group,) = json.loads(stack.get("9090", "/api/v1/rules"))["data"]["groups"]
        return group["rules"]

    wait_for(lambda: {rule["health"] for rule in rules()} == {"ok"}, "the rules to be evaluated")
    for name in set(re.findall(r"\bstream_detect\w*(?::\w+)*", " ".join(rule["query"] for rule in rules()))):
        wait_for(lambda: stack.query(name), name, seconds=20)  # noqa: B023
    assert len(json.loads(stack.get("9090", "/api/v1/alertmanagers"))["data"]["activeAlertmanagers"]) == 1
