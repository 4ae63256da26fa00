"""Test who may read and who may change in the review app, and how `serve` decides that."""

import os
import re
import subprocess
import sys

import pytest

from stream_detect.model.errors import InputError
from stream_detect.web.access import TOKEN_VARIABLE, Access
from stream_detect.web.endpoints import ENDPOINTS
from tests.support.deployment import ROOT
from tests.web.served import TOKEN, ServedMonitor

MUTE = {"condition": "measles", "until": "2024-06-01", "by": "Ana"}


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "review.example.org", "localhost.example.org"])
def test_only_loopback_is_served_without_a_token(host):
    with pytest.raises(InputError, match=TOKEN_VARIABLE):
        Access.of(host, {"STREAM_DETECT_TOKEN": TOKEN})  # A token under any other name does not count.
    assert Access.of(host, {TOKEN_VARIABLE: TOKEN}).needs_sign_in


def test_a_short_token_is_refused_and_not_shown():
    with pytest.raises(InputError, match="16 to 512") as error:
        Access.of("127.0.0.1", {TOKEN_VARIABLE: "secret"})
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("token", "headers", "status"),
    [
        (None, {}, 401),
        ("not-the-token-at-all", {}, 401),
        (None, {"Cookie": f"token={TOKEN}"}, 401),
        (TOKEN, {"Origin": "https://example.org"}, 403),
        (TOKEN, {"Origin": "null"}, 403),
        (TOKEN, {"Sec-Fetch-Site": "cross-site"}, 403),
        (TOKEN, {"Sec-Fetch-Site": "same-site"}, 403),
        (TOKEN, {"Content-Type": "text/plain"}, 415),
    ],
)
def test_a_change_needs_the_token_and_must_come_from_the_same_website(monitor, token, headers, status):
    answer = monitor.ask("POST", "api/mutes", token, headers, json=MUTE)
    assert (answer.status_code, monitor.get("mutes")["history"]) == (status, [])
    assert not [name for name in answer.headers if name.lower().startswith("access-control")]


@pytest.mark.parametrize("headers", [{"Host": "example.org"}, {"X-Forwarded-For": "192.0.2.1"}])
def test_with_no_token_given_only_this_machine_may_read(monitor, headers):
    assert monitor.ask("GET", "api/situation", None).status_code == 200
    assert monitor.ask("GET", "api/situation", None, headers).status_code == 403


def test_with_a_token_given_all_data_need_it(monitor):
    with monitor.copy().running(token_given=True) as served:
        assert {served.ask(endpoint.method, endpoint.path[1:], None).status_code for endpoint in ENDPOINTS} == {401}
        app = served.ask("GET", "", None)
        assert (app.status_code, "measles" in app.text) == (200, False)
        assert app.headers["Content-Security-Policy"] == "frame-ancestors 'none'"
        through_proxy = {"Host": "review.example.org", "Origin": "https://review.example.org"}
        assert served.ask("POST", "api/mutes", TOKEN, through_proxy, json=MUTE).status_code == 200


def test_the_command_refuses_an_open_address_and_the_wrong_calendar(redis_deployment, valkey):
    assert TOKEN_VARIABLE in redis_deployment.command("serve", "--host", "0.0.0.0", status=2).stderr
    daily = ServedMonitor(valkey, {"calendar": {"period": "day"}})
    daily.feed(lambda stepwise: stepwise.overview())
    redis_deployment.variables["STREAM_DETECT_PREFIX"] = daily.prefix
    assert "period" in redis_deployment.command("serve", "--port", "0", status=2).stderr


def test_the_command_serves_loopback_with_a_token_for_the_run_until_it_is_stopped(monitor, outbreak_folder):
    served = monitor.copy()
    variables = os.environ | {"STREAM_DETECT_REDIS": served.valkey.url, "STREAM_DETECT_PREFIX": served.prefix}
    command = [
        sys.executable,
        "-m",
        "stream_detect",
        "serve",
        "--port",
        "0",
        "--config",
        outbreak_folder / "monitor.toml",
    ]
    with subprocess.Popen(command, env=variables, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        try:
            printed = process.stderr.readline() + process.stderr.readline()
            served.url, token = re.search(r"(http://127\.0\.0\.1:\d+/)#/\?token=(\S+)", printed).groups()
            assert served.ask("POST", "api/mutes", None, json=MUTE).status_code == 401
            assert served.ask("POST", "api/mutes", token, json=MUTE).status_code == 200
            assert not [problem for problem in served.get("situation")["problems"] if "settings" in problem]
        finally:
            process.terminate()
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)
