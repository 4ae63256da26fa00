"""The command `forward --test`, and the errors for bad routes and addresses."""

import re

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from tests.notify.receivers import SECRET
from tests.support.deployment import NEWPORT

HOOK = 'name = "a"\nchannel = "webhook"'
URL = {"URL_A": "http://HOST/hush"}


def run_forward_test(folder, routes, variables):
    regions = NEWPORT.with_name("german_states.csv")
    tables = "".join(f"[[forward.route]]\n{route}\n" for route in routes)
    (config := folder / "monitor.toml").write_text(f'[series]\nregions = "{regions}"\n{tables}')
    environment = {f"STREAM_DETECT_{name}": value for name, value in variables.items()}
    return CliRunner().invoke(main, ["forward", "--test", "--config", str(config)], env=environment)


def test_it_tries_every_route_and_names_those_that_fail(tmp_path, http, smtp, alertmanager, refusing_address):
    routes = [HOOK, 'name = "by-mail"\nsend = "digest"', 'name = "alerts"\nchannel = "alertmanager"\nafter_minutes = 5']
    variables = {"URL_A": f"{http.url}/a", "SECRET_A": SECRET, "URL_BY_MAIL": smtp.url, "URL_ALERTS": alertmanager.url}
    assert run_forward_test(tmp_path, routes, variables | {"REVIEW_URL": "https://example.org/review/"}).exit_code == 0
    assert [(each["kind"], each["link"]) for each in http.messages("/a")] == [("test", "https://example.org/review/")]
    assert [mail["Subject"] for mail in smtp.mails] == ["Test of Stream Detect"]
    assert [alert["labels"]["alertname"] for alert in alertmanager.alerts()] == ["RouteTest"]

    result = run_forward_test(tmp_path, routes, variables | {"URL_A": f"http://{refusing_address}/hush"})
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
        (['name = "a"'], {"URL_A": "json://HOST/hush, json://HOST"}, "holds several URLs"),
        (['name = "a"'], {"URL_A": "json://HOST", "SECRET_A": "hush"}, "STREAM_DETECT_SECRET_A is of no use"),
        ([HOOK], {"URL_A": "HOST/hush"}, "STREAM_DETECT_URL_A is not a URL such as"),
        ([HOOK], {"URL_A": "http://me:hush/@HOST"}, "STREAM_DETECT_URL_A is not a URL such as"),
        ([HOOK], URL, "STREAM_DETECT_SECRET_A is not set"),
        ([HOOK], URL | {"SECRET_A": "hush"}, "STREAM_DETECT_SECRET_A must have at least 16 bytes"),
        ([HOOK], URL | {"SECRET_A": "whsec_hush!"}, "followed by base64"),
        ([HOOK], {"REVIEW_URL": "https://example.org/?token=hush"}, "STREAM_DETECT_REVIEW_URL goes into every message"),
    ],
)
def test_bad_settings_are_refused_by_name_and_no_secret_is_shown(tmp_path, refusing_address, routes, variables, error):
    variables = {name: value.replace("HOST", refusing_address) for name, value in variables.items()}
    result = run_forward_test(tmp_path, routes, variables)
    assert (result.exit_code, "hush" in result.output) == (2, False)
    assert error in result.stderr
