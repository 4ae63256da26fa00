"""Test named tokens, roles, and the name that a proxy sends."""

import base64
import gzip
import json
import os
import subprocess
import sys

import pytest
from multidict import CIMultiDict

from stream_detect.admin.archive import export_state, import_state
from stream_detect.model.errors import InputError
from stream_detect.web.access import Access
from stream_detect.web.endpoints import ENDPOINTS
from stream_detect.web.proxy_sign_on import ProxySignOn
from tests.support.deployment import ROOT
from tests.web.served import TOKEN, ServedMonitor

MUTE = {"condition": "measles", "until": "2024-06-01"}
SECRET = "a-secret-of-the-proxy"
ANA = {"X-Forwarded-Email": "ana@example.org"}


def proxy_variables(**changes):
    values = {"PROXY": "192.0.2.0/28", "RESPONDERS": "Ana@example.org, group:on call"} | changes
    return {f"STREAM_DETECT_REVIEW_{name}": value for name, value in values.items()}


def basic(password):
    return {"Authorization": "Basic " + base64.b64encode(f"a:name:{password}".encode()).decode()}


@pytest.fixture
def served(monitor):
    with monitor.copy().running(token_given=True) as served:
        yield served


def test_the_record_carries_the_tokens_name_and_marks_a_typed_name(served):
    ana, path = served.add_token("Ana Ünal", "responder"), f"api/episodes/{served.episode()['id']}/actions"
    for token, typed in ((ana, {}), (ana, {"by": "Bo"}), (TOKEN, {"by": "Ana Ünal"})):
        assert served.ask("POST", path, token, json={"kind": "acknowledged"} | typed).status_code == 200
        assert served.ask("POST", "api/mutes", token, json=MUTE | typed).status_code == 200
    for records in (served.episode()["actions"], served.get("mutes")["history"][::-1]):
        assert [(each["by"], each["authenticated"]) for each in records] == [
            ("Ana Ünal", each) for each in (True, True, False)
        ]
    assert served.post("mutes", **MUTE).json() == {"error": "by: is needed with the shared token"}
    assert served.post("mutes", **MUTE, by="Bo", authenticated=True).status_code == 400


@pytest.mark.parametrize("needs_sign_in", [True, False])
def test_a_reader_changes_nothing_and_a_revoked_token_is_refused_everywhere(monitor, needs_sign_in):
    with monitor.copy().running(needs_sign_in) as served:
        reader, gone = served.add_token("Reader", "reader"), served.add_token("Gone", "responder")
        assert served.ask("GET", "api/me", gone).json()["role"] == "responder"
        served.revoke_token("Gone")
        assert served.ask("GET", "api/me", served.add_token("Gone", "reader")).json()["role"] == "reader"
        before = served.ask("GET", "api/situation", reader).json()["episodes"]
        bodies = {"act": {"kind": "false_alarm", "by": "a"}, "mute": MUTE | {"by": "a"}}
        for endpoint in ENDPOINTS:
            path, body = endpoint.path[1:].replace("{id}", before[0]["id"]), bodies.get(endpoint.handler.__name__)
            answer = served.ask(endpoint.method, path, gone, json=body)
            assert (answer.status_code, answer.json()) == (401, {"error": "the token has been revoked"})
            if endpoint.method != "GET":
                assert served.ask(endpoint.method, path, reader, json=body).status_code == 403
        assert (served.get("situation")["episodes"], served.get("mutes")["history"]) == (before, [])


def test_tokens_move_with_an_export_as_hashes_and_belong_to_one_monitor(served, tmp_path):
    kept, gone = served.add_token("Kept", "reader"), served.add_token("Gone", "reader")
    served.revoke_token("Gone")
    served.with_database(lambda database: export_state(database, tmp_path / "state"))
    parts = map(json.loads, gzip.decompress((tmp_path / "state").read_bytes()).splitlines())
    stored = b"".join(base64.b64decode(item) for part in parts for item in part.get("items", []))
    assert (b"Kept" in stored, kept[4:].encode() in stored) == (True, False)
    with ServedMonitor(served.valkey, served.settings).running(token_given=True) as other:
        assert other.ask("GET", "api/me", kept).status_code == 401
        other.with_database(lambda database: import_state(database, tmp_path / "state"))
        assert [other.ask("GET", "api/me", token).status_code for token in (kept, gone)] == [200, 401]


def test_the_commands_add_list_and_revoke_tokens(redis_deployment, served):
    redis_deployment.variables["STREAM_DETECT_PREFIX"], command = served.prefix, redis_deployment.command
    token = command("add-token", "Ana", "--role", "responder").stdout.strip()
    identity = {"name": "Ana", "role": "responder", "signed_in_with": "named_token"}
    assert served.ask("GET", "api/me", token).json() == identity
    assert "already has a token" in command("add-token", "Ana", "--role", "reader", status=2).stderr
    for name in ("", "Ana ", "a\nb", "\u202eanA", "a" * 201):
        assert "printable" in command("add-token", name, "--role", "reader", status=2).stderr
    assert "Ana" in command("revoke-token", "Anna", status=2).stderr
    assert command("list-tokens").stdout.splitlines()[1].endswith(" no")
    command("revoke-token", "Ana")
    assert json.loads(command("list-tokens", "--format", "json").stdout)["revoked"]
    assert served.ask("GET", "api/me", token).status_code == 401


def test_with_the_flag_serve_lets_in_only_named_tokens_and_prints_no_token(served, outbreak_folder):
    variables = os.environ | {"STREAM_DETECT_REDIS": served.valkey.url, "STREAM_DETECT_PREFIX": served.prefix}
    arguments = ["serve", "--sign-in", "--port", "0", "--config", outbreak_folder / "monitor.toml"]
    command = [sys.executable, "-m", "stream_detect", *arguments]
    with subprocess.Popen(command, env=variables, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        try:
            served.url = process.stderr.readline().split()[-1]
            tokens = (None, TOKEN, served.add_token("Ana", "reader"))
            assert [served.ask("GET", "api/situation", token).status_code for token in tokens] == [401, 401, 200]
        finally:
            process.terminate()
        assert process.stderr.read() == ""


def test_named_tokens_or_a_proxy_need_no_shared_token():
    assert Access.of("0.0.0.0", {}, sign_in=True).needs_sign_in
    assert Access.of("127.0.0.1", proxy_variables()).needs_sign_in


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"PROXY": "proxy.example.org"}, "not an IP address"),
        ({"PROXY": "192.0.2.1/8"}, "not an IP address"),
        ({"PROXY": "192.0.2.1, ::1"}, "PROXY_SECRET"),
        ({"PROXY": "0.0.0.0/0"}, "PROXY_SECRET"),
        ({"PROXY_SECRET": "short"}, "16 to 512"),
        ({"RESPONDERS": " , "}, "who may respond"),
        ({"NAME_HEADER": "X-User:"}, "HTTP header"),
    ],
)
def test_unsafe_or_wrong_variables_of_the_proxy_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Access.of("127.0.0.1", proxy_variables(**changes))


@pytest.mark.parametrize(
    ("peer", "headers", "role"),
    [
        ("192.0.2.1", ANA, "responder"),
        ("::ffff:192.0.2.1", ANA, "responder"),
        ("192.0.2.1", {"X-Forwarded-Email": "bo", "X-Forwarded-Groups": "staff, on call"}, "responder"),
        ("192.0.2.1", {"X-Forwarded-Email": "bo", "X-Forwarded-Groups": "on call trainees,*"}, "reader"),
        ("192.0.2.1", {"X-Forwarded-Email": "group:on call"}, "reader"),
        ("192.0.2.1", {"X-Forwarded-Email": ""}, None),
        ("192.0.2.1", [*ANA.items(), ("X-Forwarded-Email", "bo")], None),
        ("192.0.2.16", ANA | {"X-Forwarded-For": "192.0.2.1"}, None),
        (None, ANA, None),
    ],
)
def test_the_role_of_a_person_whom_a_header_names(peer, headers, role):
    identity = ProxySignOn.read(proxy_variables()).identify(CIMultiDict(headers), peer)
    assert (identity and identity.role) == role


@pytest.mark.parametrize(
    ("proxy", "headers", "status"),
    [
        ("127.0.0.1", {"X-Proxy-Secret": SECRET}, 200),
        ("127.0.0.1", basic(SECRET), 200),
        ("127.0.0.1", basic(SECRET) | {"Sec-Fetch-Site": "cross-site"}, 403),
        ("127.0.0.1", {}, 401),
        ("127.0.0.1", basic("another-secret-of-the-proxy"), 401),
        ("127.0.0.1", {"Authorization": "Basic é"}, 401),
        ("127.0.0.2", {"X-Proxy-Secret": SECRET, "X-Forwarded-For": "127.0.0.2", "X-Real-IP": "127.0.0.2"}, 401),
    ],
)
def test_a_name_counts_only_from_the_proxys_address_and_with_its_secret(monitor, proxy, headers, status):
    access = Access.of("127.0.0.1", proxy_variables(PROXY=proxy, PROXY_SECRET=SECRET, TOKEN=TOKEN))
    with monitor.copy().running(access=access) as served:
        assert served.ask("POST", "api/mutes", None, ANA | headers, json=MUTE).status_code == status
        assert [mute["by"] for mute in served.get("mutes")["history"]] == ["ana@example.org"] * (status == 200)


def test_a_forged_name_beside_a_token_is_ignored(monitor):
    with monitor.copy().running(access=Access.of("127.0.0.1", proxy_variables())) as served:
        identity = served.ask("GET", "api/me", served.add_token("Bo", "reader"), ANA).json()
        assert (identity["name"], identity["role"]) == ("Bo", "reader")
