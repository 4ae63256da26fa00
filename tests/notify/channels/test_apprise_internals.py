"""Each test checks one thing that apprise_internals.py assumes of Apprise or of `requests`.

If one fails after an upgrade, that module must be adapted to the new version. The failure says what would be lost.
"""

import contextvars
import logging

import requests
from apprise import Apprise

from stream_detect.notify.channels import apprise_internals
from tests.notify.scenarios import NOW


def attempt(url, reached=None):
    """Return the failure of one attempt, which runs in a context of its own as it would in a new thread."""
    apprise_internals.install_observers()

    def notify():
        return Apprise.instantiate(url).notify(body="text")

    reached = set() if reached is None else reached
    return contextvars.Context().run(apprise_internals.observe_attempt, notify, reached, NOW)


def test_apprise_still_sends_through_the_wrapped_session(http):
    http.answers = [(429, {"Retry-After": "7"})]
    failure = attempt(f"json://{http.address}")
    lost = "Apprise no longer sends through requests.Session.send, so the status and Retry-After are lost"
    assert (str(failure), failure.retry_after) == ("it answered 429 Too Many Requests", 7), lost


def test_apprise_still_logs_while_it_handles_an_exception(refusing_address):
    lost = "Apprise no longer logs to the logger `apprise` in its `except` clauses, so the cause of a failure is lost"
    assert str(attempt(f"json://{refusing_address}")) == "connection refused", lost


def test_no_log_record_of_apprise_or_urllib3_gets_out(http, caplog):
    caplog.set_level(logging.DEBUG)
    http.answers = [(500, {})]
    assert attempt(f"json://{http.address}/hush")
    assert not caplog.records, "a logger is not silenced, and its records may hold an address with its password"


def test_apprise_still_skips_the_recipients_that_it_has_reached(smtp):
    reached = set()
    assert [attempt(smtp.url, reached), attempt(smtp.url, reached)] == [None, None]
    lost = "apprise.plugins.base._delivery_tracker has changed, so a retry goes to every recipient again"
    assert len(smtp.mails) == 1, lost


def test_other_users_of_requests_are_not_affected(http):
    assert attempt(f"json://{http.address}") is None
    http.answers = [(429, {"Retry-After": "7"})]
    response = requests.post(http.url, data=b"body", timeout=10)
    assert (response.status_code, response.headers["Retry-After"], response.text) == (429, "7", "ok")
    assert (http.requests[-1].body, apprise_internals._observed.get()) == (b"body", None)
