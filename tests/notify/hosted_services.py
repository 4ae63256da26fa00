"""Stand-ins for the hosted services that keep incidents. Each follows the rules in its service's documentation.

A stand-in refuses a request that the service would refuse, and keeps the state of each incident.
"""

import re
from urllib.parse import parse_qs, unquote, urlsplit


class IncidentService:
    """The state that all of the services keep.

    Attributes:
        incidents: The status of each incident that is not resolved, by its key.
        opened: The key of each incident that was ever opened. Each one has notified somebody.
        notes: The texts that were added without opening an incident.
    """

    def __init__(self):
        self.incidents, self.opened, self.notes = {}, [], []

    def answer(self, request):
        """Return the status and the JSON body of the answer. The request's path begins with the service's host."""
        try:
            return self._handle(urlsplit(f"https:/{request.path}"), request.headers, request.json)
        except (AssertionError, KeyError, TypeError):
            return 400, {}

    def _open(self, key):
        if key not in self.incidents:
            self.incidents[key] = "open"
            self.opened.append(key)

    def _acknowledge(self, key):
        if key in self.incidents:
            self.incidents[key] = "acknowledged"


class PagerDuty(IncidentService):
    """The Events API v2. A trigger after the resolution opens a new incident, and other events are then dropped."""

    url = "pagerduty://hush@key"

    def _handle(self, url, headers, event):
        assert (url.netloc, url.path, event["routing_key"]) == ("events.pagerduty.com", "/v2/enqueue", "hush")
        key = event["dedup_key"]
        assert len(key) <= 255
        if event["event_action"] == "trigger":
            assert 0 < len(event["payload"]["summary"]) <= 1024
            assert event["payload"]["severity"] in ("critical", "error", "warning", "info")
            assert event["payload"]["source"]
            self._open(key)
        elif event["event_action"] == "acknowledge":
            self._acknowledge(key)
        else:
            assert event["event_action"] == "resolve"
            self.incidents.pop(key, None)
        return 202, {"status": "success", "dedup_key": key}


class Opsgenie(IncidentService):
    """The Alert API. It answers 202 before it looks for the alert, and an alias finds only an alert that is open."""

    url, alerts = "opsgenie://hush", "api.opsgenie.com/v2/alerts"

    def _handle(self, url, headers, body):
        if headers["Authorization"] != "GenieKey hush":
            return 401, {}
        alias, action = re.fullmatch(
            f"{self.alerts}(?:/([^/]+)/(acknowledge|close|notes))?", url.netloc + url.path
        ).groups()
        if not action:
            assert 0 < len(body["message"]) <= 130
            assert len(body["description"]) <= 15_000
            assert len(body["alias"]) <= 512
            assert body["priority"] in ("P1", "P2", "P3", "P4", "P5")
            self._open(body["alias"])
        elif parse_qs(url.query) == {"identifierType": ["alias"]} and (alias := unquote(alias)) in self.incidents:
            assert 0 < len(body["note"]) <= 25_000
            if action == "notes":
                self.notes.append(body["note"])
            elif action == "acknowledge":
                self._acknowledge(alias)
            else:
                del self.incidents[alias]
        return 202, {"result": "Request will be processed", "requestId": "1"}


class Jira(Opsgenie):
    """Jira Service Management, whose Integration Events API has the same requests as Opsgenie."""

    url, alerts = "jira://hush", "api.atlassian.com/jsm/ops/integration/v2/alerts"


class SplunkOnCall(IncidentService):
    """The REST endpoint, of an account that opens incidents for warnings too."""

    url = "splunk://team@hush"

    def _handle(self, url, headers, alert):
        assert url.netloc + url.path == "alert.victorops.com/integrations/generic/20131114/alert/hush/team"
        key, message_type = alert["entity_id"], alert["message_type"]
        if message_type in ("CRITICAL", "WARNING"):
            self._open(key)
        elif message_type == "ACKNOWLEDGEMENT":
            self._acknowledge(key)
        elif message_type == "RECOVERY":
            self.incidents.pop(key, None)
        else:
            assert message_type == "INFO"
            self.notes.append(f"{alert['entity_display_name']}\n{alert['state_message']}")
        return 200, {"result": "success", "entity_id": key}
