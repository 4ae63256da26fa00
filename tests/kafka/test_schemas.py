import json
import tomllib

import jsonschema
import pytest

from stream_detect.kafka.schemas import documents
from tests.support.deployment import NEWPORT, ROOT, report

FOLDER = ROOT / "schemas"


def validator(name):
    schema = json.loads((FOLDER / f"{name}.schema.json").read_text(encoding="utf-8"))
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def test_the_schemas_are_current():
    committed = {path.name: json.loads(path.read_text(encoding="utf-8")) for path in FOLDER.glob("*.json")}
    assert committed == json.loads(json.dumps(documents())), "run `make schemas`"


def test_asyncapi_refers_to_a_schema_for_each_topic():
    channels = documents()["asyncapi.json"]["channels"].values()
    assert {each["address"] for each in channels} == {
        "case-reports",
        "case-reports.rejected",
        "periods-closed",
        "alarms",
        "alarms.early",
        "clusters",
        "episodes",
        "data-quality",
    }
    for channel in channels:
        (message,) = channel["messages"].values()
        assert validator(message["payload"]["$ref"].removesuffix(".schema.json")).schema["required"]


@pytest.mark.parametrize(
    ("settings", "valid"),
    [
        (NEWPORT.with_name("monitor.toml").read_text(), True),
        ((ROOT / "deploy/settings/monitor.toml").read_text(), True),
        ('[[detector]]\nmethod = "farrington"\nyears = 5\nmin_cases = [0, 1]', True),
        ('[[detector]]\nmethod = "cusum"\nyears = 5', False),
        ("[[detector]]\nyears = 5", False),
        ("[calendar]\nwait_days = -1", False),
    ],
)
def test_the_schema_of_the_settings_agrees_with_the_reader(settings, valid):
    assert validator("settings").is_valid(tomllib.loads(settings)) == valid


@pytest.mark.parametrize(("fields", "valid"), [({"count": None, "name": "x"}, True), ({"count": -1}, False)])
def test_the_schema_of_a_report_agrees_with_the_decoder(fields, valid):
    assert validator("case-reports").is_valid(json.loads(report(1, "2024-03-04", **fields))) == valid
