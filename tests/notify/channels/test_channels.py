"""Sending through each channel. Slack and Teams are mocks on loopback, and the other receivers are real."""

import asyncio
import base64
import datetime as dt
import hmac
import json
import logging
import ssl
import subprocess

import pytest
from aiosmtpd.smtp import AuthResult
from apprise.plugins import slack

from stream_detect.notify.addresses import read_addresses
from stream_detect.notify.channels.base import UndeliveredError
from stream_detect.notify.channels.markup import disable_markup, fit_text
from stream_detect.notify.channels.webhook import signature, signing_key
from tests.notify.receivers import SECRET, HttpReceiver, SmtpReceiver
from tests.notify.scenarios import CRITICAL, HIGH, EpisodeScenario, RestartingRouter, feed_event, settings_with
from tests.support.servers import require, wait_for

MARKUP = "<!channel> <at>x</at> [a](http://x.example) *b* @all\r\nBcc: x@x.example"


def send(channel_name, url, *messages, secret=SECRET):
    """Build a channel as the forwarder does, send the messages through it, and return it."""
    variables = {"STREAM_DETECT_URL_X": url, "STREAM_DETECT_SECRET_X": secret * (channel_name != "apprise")}
    channel = read_addresses(settings_with({"name": "x", "channel": channel_name}), variables).channels["x"]
    for message in messages:
        asyncio.run(channel.send(message, dt.datetime.now(dt.UTC)))
    return channel


def outbreak(condition="salmonella_newport"):
    """Return the three messages of an outbreak: its page, that it has grown, and that it has resolved."""
    router, scenario = RestartingRouter({"name": "x", "updates": True}), EpisodeScenario(condition=condition)
    router.handle_events(scenario.close(a=HIGH) + scenario.close(a=CRITICAL) + scenario.close_until_resolved())
    return router.messages


@pytest.fixture
def tls(tmp_path):
    require("openssl")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    command = ["openssl", "req", "-x509", *kind, *subject, "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    return context


@pytest.fixture
def https(tls):
    with HttpReceiver(tls) as receiver:
        yield receiver


@pytest.fixture
def slack_url(http, monkeypatch):
    monkeypatch.setattr(slack.NotifySlack, "webhook_url", http.url)
    return "slack://T1JJ3T3L2/A1BRTD4JD/hush7FQ2FQ2FQ2FQ2FQ2FQ2F"


def test_the_signature_is_that_of_the_specifications_example():
    key = signing_key("whsec_" + "MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw")
    signed = signature(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, b'{"test": 2432232314}')
    assert signed == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="


@pytest.mark.filterwarnings("ignore:Session.login_data")
def test_email_with_starttls_and_a_password(tls, tmp_path, monkeypatch):
    def check(server, session, envelope, mechanism, login):
        return AuthResult(success=login == (b"me", b"hush"), handled=False)

    page = outbreak()[0]
    with SmtpReceiver(tls_context=tls, require_starttls=True, auth_required=True, authenticator=check) as smtp:
        url = smtp.url.replace("mailto://", "mailtos://me:hush@").replace("mode=insecure&", "")
        with pytest.raises(UndeliveredError, match="its certificate is not trusted"):
            send("apprise", url, page)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate.pem"))
        with pytest.raises(UndeliveredError, match="it refused the user name or password"):
            send("apprise", url.replace("hush", "wrong"), page)
        send("apprise", url, page)
    assert [mail["Subject"] for mail in smtp.mails] == [page.title]


def test_a_receiver_can_verify_a_webhook(http):
    send("webhook", f"http://user:password@{http.address}/hook?a=1", page := outbreak(MARKUP)[0])
    ((path, headers, body, at),) = http.requests
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    assert base64.b64decode(headers["webhook-signature"][3:]) == hmac.digest(SECRET.encode(), signed, "sha256")
    assert abs(at - int(headers["webhook-timestamp"])) < 60
    assert (path, headers["webhook-id"], headers["Authorization"]) == (
        "/hook?a=1",
        page.id,
        "Basic dXNlcjpwYXNzd29yZA==",
    )
    assert json.loads(body)["episodes"][0]["condition"] == MARKUP


@pytest.mark.filterwarnings("ignore:'imghdr'")
def test_an_email_has_the_feeds_text_as_text(smtp):
    page = outbreak(f"Röteln {MARKUP}")[0]
    send("apprise", smtp.url, page, encoded := outbreak("=?utf-8?q?x=0ABcc:_y?=")[0])
    send("apprise", f"{smtp.url}&format=html", page)
    plain, with_encoded_word, html = smtp.mails
    assert (plain["Subject"], plain["Bcc"], plain.get_content_type()) == (page.title, None, "text/plain")
    assert plain.get_content().splitlines() == page.text.splitlines()
    assert with_encoded_word["Subject"] == encoded.title.replace("=?", "= ?")
    body = html.get_body(["html"]).get_content()
    assert ("&lt;at&gt;" in body, "<at>" in body) == (True, False)


def test_a_refused_recipient_makes_no_other_get_the_email_twice(smtp):
    channel, page = send("apprise", f"{smtp.url},full@example.org"), outbreak()[0]
    smtp.refused.add("full@example.org")
    for _ in range(2):
        with pytest.raises(UndeliveredError, match="it refused a recipient"):
            asyncio.run(channel.send(page, page.time))
    smtp.refused.clear()
    asyncio.run(channel.send(page, page.time))
    assert [mail["To"] for mail in smtp.mails] == ["on-call@example.org", "full@example.org"]


def test_slack_gets_no_markup_from_a_feed(http, slack_url):
    send("apprise", slack_url, page := outbreak(MARKUP)[0])
    (attachment,) = http.requests[0].json["attachments"]
    text, _, link = attachment["text"].rpartition("\n")
    assert link == page.link
    assert "20 cases against 2.0 expected" in text
    for shown in (text, attachment["title"]):
        assert "＜!channel＞" in shown
        assert not any(markup in shown for markup in ("<", "[", "*", "@", "://", "x.example"))


@pytest.mark.filterwarnings("ignore:Unverified HTTPS")
def test_teams_gets_no_markup_from_a_feed_and_a_link_that_works(https):
    send("apprise", f"workflows://{https.address}/flow/hush?verify=no", page := outbreak(MARKUP)[0])
    card = https.requests[0].json["attachments"][0]["content"]
    title, body = (block["text"] for block in card["body"])
    text, _, link = body.rpartition("\n\n")
    assert link == f"[Open the review app]({page.link})"
    assert "\n\nWhere: Aville.\n\n" in text
    assert not any(markup in title + text for markup in ("<", "[", "*", "@", "://", "\\"))
    assert "entities" not in card["msteams"]


def test_ordinary_names_are_left_alone_and_a_short_message_keeps_its_link():
    page = outbreak("E. coli_O157:H7 (STEC), 0-4")[0]
    assert (disable_markup(page.title), disable_markup(page.text)) == (page.title, page.text)
    for max_length in range(len(page.link), len(page.text) + 2):
        assert len(text := fit_text(page, max_length)) <= max_length
        assert text.splitlines()[-1] == page.link


def test_alertmanager_gets_one_alert_and_resolves_it(alertmanager, http):
    page, grown, resolved = outbreak()
    send("alertmanager", f"{alertmanager.url}/", page, secret="token")
    wait_for(lambda: http.requests, "Alertmanager to notify")
    send("alertmanager", f"{alertmanager.url}/api/v2/alerts", grown, secret="")
    (alert,) = alertmanager.alerts()
    labels = {"alertname": "Outbreak", "condition": "salmonella_newport", "severity": "high", "route": "x"}
    assert alert["labels"] == labels | {"thread": page.thread}
    assert (alert["annotations"]["description"], alert["generatorURL"]) == (grown.text, page.link)
    send("alertmanager", alertmanager.url, resolved, secret="")
    wait_for(lambda: http.requests[1:], "Alertmanager to notify of the end")
    assert [request.json["status"] for request in http.requests] == ["firing", "resolved"]

    router = RestartingRouter({"name": "x", "send": "data_quality"})
    router.handle_feed_events([feed_event("dropped"), feed_event("settled", week=1)])
    for message, names in zip(router.messages, (["SourceDropped"], []), strict=True):
        send("alertmanager", alertmanager.url, message, secret="")
        assert [alert["labels"]["alertname"] for alert in alertmanager.alerts()] == names


def test_a_failure_names_its_cause_and_no_secret(http, https, slack_url, refusing_address, caplog, capfd, monkeypatch):
    caplog.set_level(logging.DEBUG)
    closed, page = refusing_address, outbreak()[0]
    rate_limited = (429, {"Retry-After": "7"})
    cases = [
        ("webhook", f"{http.url}/hush", rate_limited, "it answered 429 Too Many Requests"),
        ("apprise", slack_url, rate_limited, "it answered 429 Too Many Requests"),
        ("webhook", f"{http.url}/hush", (307, {"Location": f"{http.url}/hush"}), "it answered 307 Temporary Redirect"),
        ("webhook", f"http://me:hush@{closed}/hush", (), "connection refused"),
        ("apprise", f"json://me:hush@{closed}/hush", (), "connection refused"),
        ("apprise", f"mailto://me:hush@{closed}?from=a@example.org&to=b@example.org", (), "connection refused"),
        ("webhook", f"{https.url}/hush", (), "its certificate is not trusted"),
        ("apprise", f"jsons://{https.address}/hush", (), "its certificate is not trusted"),
        ("webhook", f"{http.url}/hush", None, "it did not answer in time"),
    ]
    for channel, url, answer, cause in cases:
        http.answers = [answer]
        monkeypatch.setattr("stream_detect.notify.channels.http.TIMEOUT_SECONDS", 0.2 if answer is None else 20)
        with pytest.raises(UndeliveredError) as failure:
            send(channel, url, page)
        assert (str(failure.value), failure.value.retry_after) == (cause, 7 if answer is rate_limited else None)
    assert "hush" not in caplog.text + "".join(capfd.readouterr())
