"""Test single sign-on in Chromium, behind a real oauth2-proxy that is set up as the manual says."""

import secrets
import shutil
import subprocess
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from deploy.local_kafka import free_port, is_listening
from stream_detect.web.access import Access
from tests.support.servers import require, wait_for
from tests.web.identity_provider import CLIENT_ID, identity_provider
from tests.web.served import TOKEN
from tests.web.team_browser import check_page, chromium, new_tab, press  # noqa: F401

# Debian has no package of it, so this is skipped in CI too.
pytestmark = pytest.mark.skipif(not shutil.which("oauth2-proxy"), reason="needs oauth2-proxy on the PATH")

FORGED = {"X-Forwarded-Email": "ana@example.org", "X-Forwarded-Groups": "on-call"}
MUTE = {"condition": "measles", "until": "2024-06-01"}


@pytest.fixture
def behind_proxy(monitor, tmp_path):
    """Yield a served monitor, and the URL of the proxy in front of it."""
    require("openssl")
    secret, port = secrets.token_hex(24), free_port()
    variables = {"PROXY": "127.0.0.1", "PROXY_SECRET": secret, "RESPONDERS": "group:on-call", "TOKEN": TOKEN}
    access = Access.of("127.0.0.1", {f"STREAM_DETECT_REVIEW_{name}": value for name, value in variables.items()})
    with monitor.copy().running(access=access) as served, identity_provider(tmp_path) as issuer:
        url = f"http://127.0.0.1:{port}/"
        options = {
            "provider": "oidc",
            "oidc-issuer-url": issuer,
            "email-domain": "example.org",
            "scope": "openid email groups",
            "redirect-url": f"{url}oauth2/callback",
            "upstream": served.url,
            "http-address": urlsplit(url).netloc,
            "cookie-secure": "false",
            "insecure-oidc-skip-nonce": "true",
        }
        hidden = {
            "CLIENT_ID": CLIENT_ID,
            "CLIENT_SECRET": "unused",
            "COOKIE_SECRET": secrets.token_hex(16),
            "BASIC_AUTH_PASSWORD": secret,
        }
        command = [shutil.which("oauth2-proxy"), *(f"--{name}={value}" for name, value in options.items())]
        with subprocess.Popen(command, env={f"OAUTH2_PROXY_{name}": value for name, value in hidden.items()}) as proxy:
            try:
                wait_for(lambda: is_listening(port), "oauth2-proxy to listen")
                yield served, url
            finally:
                proxy.terminate()


def sign_in(page, name):
    page.get_by_role("button", name="Sign in with").click()
    page.get_by_role("link", name=f"Continue as {name}").click()
    expect(page.locator("footer")).to_contain_text(f"Signed in as {name}@example.org")


def test_a_responder_follows_a_message_through_the_sign_in_and_is_recorded_by_name(new_tab, behind_proxy):  # noqa: F811
    (served, url), page = behind_proxy, new_tab()
    page.goto(f"{url}#/episodes/{served.episode()['id']}")
    sign_in(page, "ana")
    press(page, "Acknowledge")
    expect(page.locator(".changes")).to_contain_text("Acknowledged by ana@example.org")
    assert [(each["by"], each["authenticated"]) for each in served.episode()["actions"]] == [("ana@example.org", True)]
    check_page(page)
    # The browser sends the proxy's cookie with a request from another website too.
    assert page.request.post(f"{url}api/mutes", data=MUTE, headers={"Origin": "https://example.org"}).status == 403
    page.context.clear_cookies()
    expect(page.locator("main")).to_contain_text("Your session has ended.")
    check_page(page)
    press(page, "Sign in again")
    sign_in(page, "ana")
    expect(page.locator(".changes")).to_contain_text("Acknowledged by ana@example.org")


def test_a_forged_header_makes_nobody_a_responder(new_tab, behind_proxy):  # noqa: F811
    (served, url), page = behind_proxy, new_tab()
    assert page.request.get(f"{url}api/me", headers=FORGED | {"Accept": "application/json"}).status == 401
    assert served.ask("POST", "api/mutes", None, FORGED, json=MUTE).status_code == 401
    page.goto(f"{url}#/episodes/{served.episode()['id']}")
    sign_in(page, "bo")
    expect(page.locator("form")).to_have_text("As a reader, you cannot make changes.")
    check_page(page)
    assert page.request.get(f"{url}api/me", headers=FORGED).json()["name"] == "bo@example.org"
    answer = page.request.post(f"{url}api/mutes", data=MUTE, headers=FORGED)
    assert (answer.status, answer.json()) == (403, {"error": "a reader may not make changes"})
    assert served.get("mutes")["history"] == []
