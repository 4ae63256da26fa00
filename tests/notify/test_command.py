import re
import subprocess
import tomllib

import pytest
from click.testing import CliRunner

from deploy.local_kafka import free_port
from stream_detect.cli import main
from stream_detect.config.settings_file import build_settings
from stream_detect.notify.metrics import ForwarderMetrics
from tests.notify.receivers import SECRET
from tests.support.deployment import NEWPORT, ROOT
from tests.support.servers import require

HOOK = 'name = "a"\nchannel = "webhook"'
URL = {"URL_A": "http://127.0.0.1:1/hush"}


def try_routes(folder, routes, variables):
    regions = NEWPORT.with_name("german_states.csv")
    tables = "".join(f"[[forward.route]]\n{route}\n" for route in routes)
    (config := folder / "monitor.toml").write_text(f'[series]\nregions = "{regions}"\n{tables}')
    environment = {f"STREAM_DETECT_{name}": value for name, value in variables.items()}
    return CliRunner().invoke(main, ["forward", "--test", "--config", str(config)], env=environment)


def test_the_test_tries_every_route_and_names_those_that_fail(tmp_path, http, smtp, alertmanager):
    routes = [HOOK, 'name = "by-mail"\nsend = "digest"', 'name = "alerts"\nchannel = "alertmanager"\nafter_minutes = 5']
    variables = {"URL_A": f"{http.url}/a", "SECRET_A": SECRET, "URL_BY_MAIL": smtp.url, "URL_ALERTS": alertmanager.url}
    assert try_routes(tmp_path, routes, variables | {"REVIEW_URL": "https://example.org/review/"}).exit_code == 0
    assert [(each["kind"], each["link"]) for each in http.messages("/a")] == [("test", "https://example.org/review/")]
    assert [mail["Subject"] for mail in smtp.mails] == ["Test of Stream Detect"]
    assert [alert["labels"]["alertname"] for alert in alertmanager.alerts()] == ["RouteTest"]

    result = try_routes(tmp_path, routes, variables | {"URL_A": f"http://127.0.0.1:{free_port()}/hush"})
    assert (result.exit_code, result.stderr, len(smtp.mails)) == (1, "error: the test message did not reach a\n", 2)
    assert re.findall(r"sent|failed: .*", result.stdout) == ["failed: connection refused", "sent", "sent"]


@pytest.mark.parametrize(
    ("routes", "variables", "error"),
    [
        ([], {}, "the settings have no route"),
        (['channel = "webhook"'], {}, "forward.route[0].name: is required"),
        (['name = "on call"'], {}, "forward.route[0].name: 'on call' is not valid"),
        (['name = "a-b"', 'name = "A_b"'], {}, "forward.route[1].name: 'A_b' names an earlier route too"),
        (['name = "a"\nregion = ["DE-BE"]'], {}, "forward.route[0].region: is not a setting; did you mean 'regions'?"),
        (['name = "a"\nregions = ["Berlin"]'], {}, "'Berlin' is not in the regions file; did you mean 'DE-BE'?"),
        (['name = "a"\nseverity = "hihg"'], {}, "did you mean 'high'?"),
        (['name = "a"\nsend = "digest"\nafter_minutes = 5'], {}, "after_minutes: does not apply"),
        (['name = "a"\nsend = "digest"\nchannel = "alertmanager"'], {}, "Alertmanager takes alerts, not digests"),
        (['name = "a"'], {}, "STREAM_DETECT_URL_A is not set"),
        (['name = "a"'], {"URL_A": "nothing://hush"}, "STREAM_DETECT_URL_A is not a URL that Apprise can use"),
        (['name = "a"'], {"URL_A": "json://127.0.0.1:1/hush, json://127.0.0.1:1"}, "holds several URLs"),
        (['name = "a"'], {"URL_A": "json://127.0.0.1:1", "SECRET_A": "hush"}, "STREAM_DETECT_SECRET_A is of no use"),
        ([HOOK], {"URL_A": "127.0.0.1/hush"}, "STREAM_DETECT_URL_A is not a URL such as"),
        ([HOOK], {"URL_A": "http://me:hush/@127.0.0.1"}, "STREAM_DETECT_URL_A is not a URL such as"),
        ([HOOK], URL, "STREAM_DETECT_SECRET_A is not set"),
        ([HOOK], URL | {"SECRET_A": "hush"}, "STREAM_DETECT_SECRET_A must have at least 16 bytes"),
        ([HOOK], URL | {"SECRET_A": "whsec_hush!"}, "followed by base64"),
        ([HOOK], {"REVIEW_URL": "https://example.org/?token=hush"}, "STREAM_DETECT_REVIEW_URL goes into every message"),
    ],
)
def test_bad_settings_are_refused_by_name_and_no_secret_is_shown(tmp_path, routes, variables, error):
    result = try_routes(tmp_path, routes, variables)
    assert (result.exit_code, "hush" in result.output) == (2, False)
    assert error in result.stderr


@pytest.mark.parametrize(
    ("alert", "receiver"), [("Outbreak", "on-call"), ("SourceDropped", "operator"), ("FeedSilent", "operator")]
)
def test_the_shipped_alertmanager_wakes_the_on_call_person_for_outbreaks_alone(alert, receiver):
    require("amtool")
    config = f"--config.file={ROOT}/deploy/alertmanager/alertmanager.yml"
    done = subprocess.run(["amtool", "config", "routes", "test", config, f"alertname={alert}"], capture_output=True)
    assert done.stdout.decode().split() == [receiver], done.stderr


def test_the_manuals_routes_are_valid():
    settings = re.search(r"```toml\n(.*?)```", (ROOT / "docs/forwarding.md").read_text(), re.DOTALL)[1]
    assert len(build_settings(tomllib.loads(settings), ROOT).forward.route) == settings.count("[[")


def test_the_manual_lists_every_metric():
    families = [each for each in ForwarderMetrics(["a"]).registry.collect() if each.name.startswith("stream_detect")]
    names = {each.name + "_total" * (each.type == "counter") for each in families}
    manual = (ROOT / "docs/forwarding.md").read_text()
    assert set(re.findall(r"^\| `(stream_detect_\w+)", manual, re.MULTILINE)) == names
