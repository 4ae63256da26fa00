"""docker-compose.yml, with no Docker engine: the file is validated, and each service's command is run directly."""

import json
import re
import shutil
import subprocess
import sys
import urllib.parse
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import yaml

from deploy.local_kafka import LocalKafka, free_port
from tests.servers import require, wait_for
from tests.site import NEWPORT, ROOT, Site

COMPOSE = (ROOT / "docker-compose.yml").read_text()
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()


def test_compose_accepts_the_file():
    plugin = (
        shutil.which("docker") and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    )
    if not plugin:
        require("docker-compose")
    command = ["docker", "compose"] if plugin else ["docker-compose"]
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


class ComposeKafka(LocalKafka):
    """Takes its properties from the environment, as the image does."""

    def _write_settings(self):
        lines = (f"{name[6:].lower().replace('_', '.')}={value}\n" for name, value in self._properties.items())
        (path := self.folder / "server.properties").write_text("".join(lines))
        return path


def local_services(folder, ports):
    """The services, with loopback addresses, free ports and folders of their own."""
    text = re.sub(rf"\b({'|'.join(ports)})\b", lambda match: str(ports[match[1]]), COMPOSE)
    text = re.sub(r"(0\.0\.0\.0|\bkafka|\bredis|\balertmanager|localhost):(?=\d{4})", "127.0.0.1:", text)
    places = {
        "/var/lib/kafka/data": folder / "kafka/data",
        ", /data": f", {folder}, --bind, 127.0.0.1",
        "=/alertmanager": f"={folder}/alertmanager",
        "=/etc/alertmanager": f"={ROOT}/deploy/alertmanager",
        "=/prometheus": f"={folder}/prometheus",
        "=/etc/prometheus": f"={folder}",
        "/etc/stream-detect": ROOT / "deploy/settings",
    }
    for inside, outside in places.items():
        text = text.replace(inside, str(outside))
    return yaml.safe_load(text)["services"]


def test_the_services_commands_make_a_monitor_that_prometheus_scrapes(tmp_path, monkeypatch):
    require("java", "mvn", "redis-server", "redis-cli", "prometheus", "prometheus-alertmanager", "promtool", "wget")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    ports = {port: free_port() for port in ("9092", "19092", "19093", "6379", "9464", "9465", "9090", "9093")}
    services = local_services(tmp_path, ports)
    scraping = ROOT / "deploy/prometheus/prometheus.yml"
    subprocess.run(["promtool", "check", "config", scraping], check=True, capture_output=True)
    config = yaml.safe_load(scraping.read_text())
    (job,) = config["scrape_configs"]
    assert job.pop("dns_sd_configs") == [{"names": ["worker"], "type": "A", "port": 9464}]
    job |= {"static_configs": [{"targets": [f"127.0.0.1:{ports['9464']}"]}], "scrape_interval": "1s"}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    def await_health(name):
        check = [sys.executable if word == "python" else word for word in services[name]["healthcheck"]["test"][1:]]
        wait_for(lambda: subprocess.run(check, capture_output=True).returncode == 0, f"{name} to be healthy")

    def query(expression):
        url = f"http://127.0.0.1:{ports['9090']}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        with urllib.request.urlopen(url) as response:
            return [float(each["value"][1]) for each in json.load(response)["data"]["result"]]

    (entry_point,) = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1])
    programs = {"redis": [], "worker": [Path(sys.executable).with_name(entry_point)], "prometheus": ["prometheus"]}
    programs |= {"alertmanager": ["prometheus-alertmanager"], "forward": programs["worker"]}
    with ExitStack() as stack:
        kafka = ComposeKafka(tmp_path / "kafka", ports["9092"], services["kafka"]["environment"])
        stack.callback(kafka.stop)
        kafka.start()
        await_health("kafka")
        for name, program in programs.items():
            command, variables = [*program, *services[name]["command"]], services[name].get("environment")
            stack.callback(stack.enter_context(subprocess.Popen(command, env=variables)).terminate)
            await_health(name)

        subprocess.run([*programs["forward"], "forward", "--test"], env=services["forward"]["environment"], check=True)
        site = Site(tmp_path, kafka.address, f"redis://127.0.0.1:{ports['6379']}")
        site.variables["STREAM_DETECT_PREFIX"] = ""
        site.command("send", NEWPORT)
        site.command("close", "--through", "2014-02-10")
        assert "appendonly" not in site.command("status").stdout
        closed = [1391990400]  # 2014-02-10, 00:00 UTC
        wait_for(lambda: query("stream_detect_last_closed_period_timestamp_seconds") == closed, "a scrape")
        assert query('stream_detect_reports_total{outcome="counted"}') == [8448]
        assert query('sum(stream_detect_alarms_total{condition="salmonella_newport"})') == [len(site.alarms())]
        assert query('sum(stream_detect_series{method="cusum"})') == [17]
        assert query("stream_detect_consumer_lag") == [0] * 4
        assert query("stream_detect_outbox_depth") == [0]
        assert query("stream_detect_watermark_timestamp_seconds")[0] > closed[0] - 14 * 86_400
        assert query("stream_detect_close_duration_seconds_count") == [528]
        page = urllib.request.urlopen(f"http://127.0.0.1:{ports['9464']}/metrics").read()
        subprocess.run(["promtool", "check", "metrics"], input=page, check=True)
