"""Checks of the files for Grafana, Prometheus and Alertmanager. test_compose.py runs their queries on a monitor."""

import json
import re
import subprocess

import pytest
import yaml

from deploy.grafana.generate import FOLDER, files
from tests.deploy.services import COMPOSE
from tests.support.deployment import ROOT
from tests.support.servers import require

PROMETHEUS = ROOT / "deploy/prometheus"
RULE_TESTS = sorted((PROMETHEUS / "tests").glob("*.yml"))


def read_yaml(path):
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def test_the_dashboards_on_disk_are_the_generated_ones():
    assert {path: path.read_text() for path in FOLDER.iterdir()} == files(), "run `make dashboards`"


def test_no_two_panels_share_a_cell_or_an_id():
    for text in files().values():
        panels = json.loads(text)["panels"]
        places = [panel["gridPos"] for panel in panels]
        cells = [(at["x"] + x, at["y"] + y) for at in places for x in range(at["w"]) for y in range(at["h"])]
        assert len(set(cells)) == len(cells) == 24 * (max(cells)[1] + 1)
        assert len({panel["id"] for panel in panels}) == len(panels)


def test_grafana_is_given_the_dashboards_and_prometheus():
    services = yaml.safe_load(COMPOSE)["services"]
    mounted = {inside: ROOT / outside for outside, inside, _ in (v.split(":") for v in services["grafana"]["volumes"])}
    provisioning = mounted["/etc/grafana/provisioning"]
    (provider,) = read_yaml(provisioning / "dashboards/stream-detect.yml")["providers"]
    (source,) = read_yaml(provisioning / "datasources/prometheus.yml")["datasources"]
    assert mounted[provider["options"]["path"]] == FOLDER
    host, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in services[host]["command"]
    assert source["jsonData"]["timeInterval"] == read_yaml(PROMETHEUS / "prometheus.yml")["global"]["scrape_interval"]


def test_promtool_passes_the_settings_and_the_rules(monkeypatch):
    require("promtool")
    monkeypatch.setenv("GOGC", "1000")  # Go then collects garbage a tenth as often.
    commands = [["check", "config", PROMETHEUS / "prometheus.yml"], *(["test", "rules", path] for path in RULE_TESTS)]
    # They run side by side, because the rules' tests take a few seconds.
    captured = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    runs = [subprocess.Popen(["promtool", *arguments], **captured) for arguments in commands]
    outputs = [run.communicate()[0].decode() for run in runs]
    assert [run.returncode for run in runs] == [0] * len(runs), "".join(outputs)


@pytest.mark.parametrize(
    ("alert", "receiver"), [("Outbreak", "on-call"), ("SourceDropped", "operator"), ("FeedSilent", "operator")]
)
def test_the_shipped_alertmanager_wakes_the_on_call_person_for_outbreaks_alone(alert, receiver):
    require("amtool")
    config = f"--config.file={ROOT}/deploy/alertmanager/alertmanager.yml"
    done = subprocess.run(["amtool", "config", "routes", "test", config, f"alertname={alert}"], capture_output=True)
    assert done.stdout.decode().split() == [receiver], done.stderr


def test_every_alert_is_seen_silent_and_firing_and_has_a_runbook_entry():
    (group,) = read_yaml(PROMETHEUS / "rules.yml")["groups"]
    links = {rule["alert"]: rule["annotations"]["runbook"] for rule in group["rules"] if "alert" in rule}
    cases = [case for path in RULE_TESTS for test in read_yaml(path)["tests"] for case in test["alert_rule_test"]]
    seen = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert seen == {(name, firing) for name in links for firing in (False, True)}
    entries = re.findall(r"^### (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert links == {name: f"docs/runbook.md#{name.lower()}" for name in entries}
