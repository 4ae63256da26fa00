"""The reason that `match_route` gives for each decision."""

import datetime as dt

import pytest

from stream_detect.notify.matching import match_route
from tests.notify.scenarios import HIGH, NOW, EpisodeScenario, settings_with


@pytest.mark.parametrize(
    ("keys", "action", "days_later", "reason"),
    [
        ({}, "acknowledged", 0, "due"),
        ({}, "false_alarm", 0, "ended"),
        ({"conditions": ["mumps"]}, "acknowledged", 0, "out_of_scope"),
        ({"regions": ["south"]}, "acknowledged", 0, "out_of_scope"),
        ({"severity": "critical"}, "acknowledged", 0, "below_severity"),
        ({"after_minutes": 30}, "acknowledged", 0, "acknowledged"),
        ({}, "acknowledged", 60, "too_old"),
    ],
)
def test_each_decision_names_its_reason(keys, action, days_later, reason):
    settings, scenario = settings_with({"name": "on-call", **keys}), EpisodeScenario()
    scenario.close(a=HIGH)
    (event,) = scenario.act(action)
    assert match_route(settings.forward.route[0], event.episode, settings, NOW + dt.timedelta(days_later)) == reason
