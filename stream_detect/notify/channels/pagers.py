"""The requests for PagerDuty, Opsgenie, Jira Service Management and Splunk On-Call, which keep incidents.

Each thread of messages is one incident. Only its first message may open the incident, because a later one would wake
somebody again if they had resolved it meanwhile. Apprise reads these services' URLs, but it cannot acknowledge or find
an incident reliably, so the requests are made here. Apprise does make them for its other services of this kind, with
the options that `prepare_other_pager` sets.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

import requests
from apprise import NotifyType
from apprise.plugins import jira, opsgenie, pagerduty

from stream_detect.model.responses.message import Message
from stream_detect.model.settings.forward import Route
from stream_detect.notify.channels.base import SkippedError, skip_if_incident_resolved
from stream_detect.notify.channels.markup import disable_markup, fit_text, truncate

IncidentStep = Literal["open", "acknowledge", "note", "resolve"]

_SOURCE = "Stream Detect"
_MAX_TEXT_LENGTH = 15_000  # This is Opsgenie's limit, which is the lowest.
_NOTIFY_TYPES = {"pages": NotifyType.FAILURE, "data_quality": NotifyType.WARNING, "digest": NotifyType.INFO}

# For each of Apprise's other services that keep incidents, this is the plugin's option that names an incident, if any.
_KEY_OPTIONS = {
    "NotifyBetterStack": None,
    "NotifyFireHydrant": "dedup",
    "NotifyGoAlert": "dedup",
    "NotifyILert": "dedup",
    "NotifyIncidentIO": "dedup",
    "NotifyOpsiMate": "dedup",
    "NotifyPagerTree": "thirdparty",
    "NotifySIGNL4": "external_id",
    "NotifySpike": None,
    "NotifySquadcast": "dedup",
    "NotifyXMatters": None,
}


class PagerRequest(NamedTuple):
    """A JSON body, with the URL and the headers with which it is posted."""

    url: str
    body: dict[str, Any]
    headers: dict[str, str]


def is_pager(plugin: Any) -> bool:
    """Return whether this module makes the requests for the service of an Apprise plugin."""
    return type(plugin).__name__ in _REQUESTS


def send_to_pager(message: Message, plugin: Any, route: Route) -> bool:
    """Post the message, and return whether the service accepted it. Raise SkippedError if it has no use for it."""
    skip_if_incident_resolved(message)
    request = _REQUESTS[type(plugin).__name__](message, plugin, route)
    response = requests.post(
        request.url,
        json=request.body,
        headers={"User-Agent": "stream-detect", **request.headers},
        verify=plugin.verify_certificate,
        timeout=plugin.request_timeout,
        allow_redirects=False,
    )
    return 200 <= response.status_code < 300 and not _reports_failure(response)


def prepare_other_pager(message: Message, plugin: Any, route: Route) -> None:
    """If the plugin's service keeps incidents, make the plugin open or resolve the incident of the message's thread.

    Raises:
        SkippedError: The message could only be sent as a new incident.
    """
    if (service := type(plugin).__name__) not in _KEY_OPTIONS:
        return
    skip_if_incident_resolved(message)
    option, step = _KEY_OPTIONS[service], incident_step(message)
    if step != "open" and not (step == "resolve" and option):
        raise SkippedError("the service would open another incident for it")
    if option:
        setattr(plugin, option, incident_key(message, route))
        plugin.action = "map"  # A message that ends a thread then resolves the incident.


def incident_step(message: Message) -> IncidentStep:
    """Return what the message does to its thread's incident. A note changes nothing, and wakes nobody."""
    if message.ends:
        return "resolve"
    if message.change == "acknowledged":
        return "acknowledge"
    return "note" if message.kind in ("update", "summary") else "open"


def incident_key(message: Message, route: Route) -> str:
    """Return the name of the message's incident.

    It holds the route's name, since a service would take a second contact's page for a repeat of the first page.
    """
    return f"stream-detect-{route.name}-{message.thread}"


def _pagerduty_request(message: Message, plugin: Any, route: Route) -> PagerRequest:
    """Follow the Events API v2. A key there belongs to one PagerDuty service, so the thread alone is the key."""
    if (step := incident_step(message)) == "note":
        raise SkippedError("PagerDuty takes no text without opening an incident")
    body = {
        "routing_key": plugin.integration_key,
        "event_action": "trigger" if step == "open" else step,
        "dedup_key": message.thread,
    }
    if step == "open":
        payload = {
            "summary": truncate(disable_markup(message.title), 1024),
            "severity": plugin.severity or pagerduty.PAGERDUTY_SEVERITY_MAP[_NOTIFY_TYPES[route.send]],
            "source": plugin.source,
            "component": plugin.component,
            "group": plugin.group,
            "class": plugin.class_id,
            "custom_details": plugin.details | {"description": message.text},
        }
        body |= {"payload": _without_empty(payload), "client": _SOURCE, "links": [{"href": message.link}]}
    headers = {"Authorization": f"Token token={plugin.apikey}"}
    return PagerRequest(pagerduty.PAGERDUTY_API_LOOKUP[plugin.region_name], body, headers)


def _opsgenie_request(message: Message, plugin: Any, route: Route) -> PagerRequest:
    """Follow Opsgenie's Alert API, which Jira Service Management offers too, at another address."""
    if message.kind == "summary":
        raise SkippedError("the service takes no summary without opening an alert")
    is_jira = type(plugin).__name__ == "NotifyJira"
    url = (jira.JIRA_API_LOOKUP if is_jira else opsgenie.OPSGENIE_API_LOOKUP)[plugin.region_name]
    headers = {"Authorization": f"GenieKey {plugin.apikey}"}
    alias = "-".join(filter(None, [plugin.alias, incident_key(message, route)]))
    body = {"source": _SOURCE, "user": plugin.user}
    if (step := incident_step(message)) == "open":
        body |= {
            "message": truncate(disable_markup(message.title), 130),
            "alias": alias,
            "description": _text(message),
            "priority": "P5" if route.send == "digest" else f"P{plugin.priority}",
            "responders": plugin.targets,
            "tags": plugin.parse_url(plugin.url()).get("tags"),
            "entity": plugin.entity,
            "details": plugin.details,
        }
    else:
        action = {"acknowledge": "acknowledge", "note": "notes", "resolve": "close"}[step]
        url += f"/{quote(alias, safe='')}/{action}?identifierType=alias"
        body["note"] = f"{disable_markup(message.title)}\n{_text(message)}"
    return PagerRequest(url, _without_empty(body), headers)


def _splunk_request(message: Message, plugin: Any, route: Route) -> PagerRequest:
    """Follow the REST endpoint of Splunk On-Call, where a message of the type INFO only goes on the timeline."""
    chosen_in_url = plugin.action in ("info", "warning", "critical")
    message_types = {
        "open": plugin.action.upper() if chosen_in_url else plugin.mapping[_NOTIFY_TYPES[route.send]],
        "acknowledge": "ACKNOWLEDGEMENT",
        "note": "INFO",
        "resolve": "RECOVERY",
    }
    body = {
        "message_type": message_types[incident_step(message)],
        "entity_id": f"{plugin.entity_id}/{incident_key(message, route)}",
        "entity_display_name": disable_markup(message.title),
        "state_message": _text(message),
        "monitoring_tool": _SOURCE,
    }
    return PagerRequest(plugin.notify_url.format(apikey=plugin.apikey, routing_key=plugin.routing_key), body, {})


_REQUESTS: dict[str, Callable[[Message, Any, Route], PagerRequest]] = {
    "NotifyPagerDuty": _pagerduty_request,
    "NotifyOpsgenie": _opsgenie_request,
    "NotifyJira": _opsgenie_request,
    "NotifySplunk": _splunk_request,
}


def _text(message: Message) -> str:
    return disable_markup(fit_text(message, _MAX_TEXT_LENGTH))


def _without_empty(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}


def _reports_failure(response: requests.Response) -> bool:
    """Return whether the body of the answer says that the request failed, which is how Splunk On-Call may refuse."""
    try:
        return bool(response.json()["result"] == "failure")
    except (ValueError, KeyError, TypeError):
        return False
