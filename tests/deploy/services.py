"""Runs the services of docker-compose.yml without Docker, each by its own command. Grafana is left out."""

import json
import re
import subprocess
import sys
import urllib.parse
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from deploy.local_kafka import LocalKafka, free_port
from tests.support.deployment import ROOT, Deployment
from tests.support.servers import require, wait_for

COMPOSE = (ROOT / "docker-compose.yml").read_text()
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()

_PORTS = ("9092", "19092", "19093", "6379", "9464", "9465", "8080", "9090", "9093")
_TOKEN = "a-token-for-this-test"


class ComposeKafka(LocalKafka):
    """A Kafka broker that takes its properties from the service's `KAFKA_*` variables, as the image does."""

    def _write_settings(self):
        lines = (f"{name[6:].lower().replace('_', '.')}={value}\n" for name, value in self._properties.items())
        (path := self.folder / "server.properties").write_text("".join(lines))
        return path


class ComposeServices:
    """The running services. Their methods take the ports that docker-compose.yml names, and use free ones instead."""

    def __init__(self, folder):
        self.ports = {port: free_port() for port in _PORTS}
        self.deployment = Deployment(
            folder, f"127.0.0.1:{self.ports['9092']}", f"redis://127.0.0.1:{self.ports['6379']}"
        )
        self.deployment.variables["STREAM_DETECT_PREFIX"] = ""

    def get(self, port, path):
        url, direct = f"http://127.0.0.1:{self.ports[port]}{path}", urllib.request.ProxyHandler({})
        request = urllib.request.Request(url, headers={"Authorization": f"Bearer {_TOKEN}"})
        with urllib.request.build_opener(direct).open(request) as response:
            return response.read()

    def query(self, expression):
        answer = self.get("9090", f"/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        return [float(each["value"][1]) for each in json.loads(answer)["data"]["result"]]

    def localized(self, text, places):
        """Parse YAML text, with loopback addresses and free ports, and with the replacements in `places`."""
        text = re.sub(rf"\b({'|'.join(self.ports)})\b", lambda match: str(self.ports[match[1]]), text)
        text = re.sub(r"(\bkafka|\bredis|\balertmanager|localhost):(?=\d{4})", "127.0.0.1:", text)
        for inside, outside in {"0.0.0.0": "127.0.0.1", **places}.items():
            text = text.replace(inside, str(outside))
        return yaml.safe_load(text)


@contextmanager
def running_services(folder):
    """Start each service, wait until it passes its own health check, and stop them all afterwards."""
    require("java", "mvn", "redis-server", "redis-cli", "prometheus", "prometheus-alertmanager", "promtool", "wget")
    local = ComposeServices(folder)
    places = {
        "/var/lib/kafka/data": folder / "kafka/data",
        ", /data": f", {folder}, --bind, 127.0.0.1",
        "=/alertmanager": f"={folder}/alertmanager",
        "=/etc/alertmanager": f"={ROOT}/deploy/alertmanager",
        "=/prometheus": f"={folder}/prometheus",
        "=/etc/prometheus": f"={folder}",
        "/etc/stream-detect": folder,
        "REVIEW_TOKEN:": f"REVIEW_TOKEN: {_TOKEN}",
    }
    services = local.localized(COMPOSE, places)["services"]
    # The tests replay old outbreaks, of which the forwarder would send only a summary.
    settings = (ROOT / "deploy/settings/monitor.toml").read_text()
    local.deployment.config.write_text(f"[forward]\nmax_age_days = 100000\n{settings}")
    _configure_prometheus(local, folder, services)

    def await_health(name):
        check = [sys.executable if word == "python" else word for word in services[name]["healthcheck"]["test"][1:]]
        check = ["env", "no_proxy=127.0.0.1", *check]
        wait_for(lambda: subprocess.run(check, capture_output=True).returncode == 0, f"{name} to be healthy")

    (entry_point,) = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1])
    our_program = [Path(sys.executable).with_name(entry_point)]
    programs = {"redis": [], "alertmanager": ["prometheus-alertmanager"], "prometheus": ["prometheus"]}
    programs |= {"worker": our_program, "forward": our_program, "review": our_program}
    assert {*programs, "kafka", "grafana"} == set(services)
    with ExitStack() as stack:
        kafka = ComposeKafka(folder / "kafka", local.ports["9092"], services["kafka"]["environment"])
        stack.callback(kafka.stop)
        kafka.start()
        await_health("kafka")
        for name, program in programs.items():
            command, variables = [*program, *services[name]["command"]], services[name].get("environment")
            stack.callback(stack.enter_context(subprocess.Popen(command, env=variables)).terminate)
            await_health(name)
        yield local


def _configure_prometheus(local, folder, services):
    """Copy the settings and rules from deploy/, with fixed targets in place of DNS, and intervals of one second."""
    source = ROOT / "deploy/prometheus"
    config = local.localized((source / "prometheus.yml").read_text(), {"15s": "1s"})
    for job in config["scrape_configs"]:
        (found,) = job.pop("dns_sd_configs")
        address = services[found["names"][0]]["environment"]["STREAM_DETECT_METRICS"]
        assert address.endswith(f":{found['port']}")
        job["static_configs"] = [{"targets": [address]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    (folder / "rules.yml").write_text((source / "rules.yml").read_text().replace("interval: 1m", "interval: 1s"))
