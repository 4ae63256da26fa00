"""List everything that a user's program can depend on, one line for each name.

`released.txt` beside this file holds the lines of the latest release. When a release is made, record it with:

    python -m tests.interface.surface > tests/interface/released.txt
"""

import inspect
import json
import ssl
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import msgspec
import pandas as pd
from click.testing import CliRunner

import stream_detect
from stream_detect import datasets, methods
from stream_detect.admin.status import Status
from stream_detect.cli import main
from stream_detect.config.environment import read_environment
from stream_detect.config.settings_file import build_settings
from stream_detect.kafka.schemas import documents
from stream_detect.listen.metrics import ListenerMetrics
from stream_detect.listen.servers import read_servers
from stream_detect.model.findings.ranking import Ranked, Ranking
from stream_detect.model.responses.message import Message
from stream_detect.notify.addresses import read_addresses
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.web import openapi
from stream_detect.web.access import Access
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.outbreak_gauges import outbreak_gauges

DATA = Path(__file__).parents[1] / "data"


def commands():
    """Yield each command with its flags, their choices and the variables that stand in for them."""
    for name, command in {"": main, **main.commands}.items():
        yield f"command {name}".strip()
        for parameter in command.params:
            is_flag = parameter.param_type_name == "option"
            for flag in [*parameter.opts, *parameter.secondary_opts] if is_flag else ["ARGUMENT"]:
                prefix = " ".join(filter(None, ["command", name, flag]))
                yield prefix
                yield from (f"{prefix} = {choice}" for choice in getattr(parameter.type, "choices", ()))
                if parameter.envvar:
                    yield f"{prefix} from {parameter.envvar}"


def fields(schema, root, path):
    """Yield the path of each field of a JSON Schema, and each value that a field is limited to.

    The names of the schema's definitions are left out, because they are not in the data.
    """
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        schema = target
    if method := schema.get("properties", {}).get("method", {}).get("enum"):
        path += f"({method[0]})"
    yield from (f"{path} = {value}" for value in schema.get("enum", ()))
    for choice in schema.get("anyOf", ()):
        yield from fields(choice, root, path)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from fields(schema[key], root, f"{path}[]")
    for name, part in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from fields(part, root, f"{path}.{name}")


def settings():
    schema = documents()["settings.schema.json"]
    return fields(schema, schema, "settings")


def topics():
    schemas = documents()
    for channel in schemas["asyncapi.json"]["channels"].values():
        topic = channel["address"]
        schema = schemas[f"{topic}.schema.json"]
        yield from fields(schema, schema, f"topic {topic} ")
        for message in channel["messages"].values():
            yield from fields(message.get("headers", {}), {}, f"topic {topic} header ")


def json_records():
    """Yield the fields of the webhook's body and of `status --format json`."""
    for name, record in {"webhook": Message, "status": Status}.items():
        schema = msgspec.json.schema(record)
        yield from fields(schema, schema, f"json {name} ")


def api():
    document = openapi.document()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"api {method.upper()} {path}"
            yield f"{route} is {operation['operationId']}"
            yield from (f"{route} ?{parameter['name']}" for parameter in operation["parameters"])
            for part, body in {"takes": operation.get("requestBody"), "gives": operation["responses"]["200"]}.items():
                for content in (body or {}).get("content", {}).values():
                    yield from fields(content["schema"], document, f"{route} {part} ")


def metrics():
    resolved = build_settings({}, Path())
    for process, registry in {
        "worker": WorkerMetrics(resolved).registry,
        "listen": ListenerMetrics().registry,
        "forward": ForwarderMetrics([]).registry,
    }.items():
        for name, collector in registry._names_to_collectors.items():
            if name.startswith("stream_detect_") and not name.endswith("_created"):
                yield f"metric {process} {name}"
                yield from (f"metric {process} {name} by {label}" for label in collector._labelnames)
    figures = {field.name: 1 for field in msgspec.structs.fields(Ranked)}
    series = Ranked(**figures | {"method": "cusum", "condition": "flu", "region": "a", "strata": {"sex": "f"}})
    for family in outbreak_gauges([], Ranking(totals=[], top=[series]), []):
        yield f"metric worker {family.name}"
        yield from (f"metric worker {family.name} by {label}" for sample in family.samples for label in sample.labels)


def variables():
    """Yield each environment variable that is read. A variable is read if a bad value gets an error that names it."""
    webhook = build_settings({"forward": {"route": [{"name": "team", "channel": "webhook"}]}}, Path())
    kafka_login = {"STREAM_DETECT_KAFKA_USER": "user", "STREAM_DETECT_KAFKA_PASSWORD": "password"}
    secrets = {"STREAM_DETECT_VISIT_KEY": "k" * 32, "STREAM_DETECT_LISTEN_TOKEN": "t" * 32}
    route = {"STREAM_DETECT_URL_TEAM": "http://127.0.0.1/hook", "STREAM_DETECT_SECRET_TEAM": "whsec_" + "A" * 32}
    listener = ["LISTEN_MLLP", "LISTEN_HTTP", "LISTEN_TOKEN", "LISTEN_CERT", "LISTEN_KEY", "LISTEN_CA", "VISIT_KEY"]
    for read, valid, names in [
        (read_environment, {}, ["KAFKA", "REDIS", "METRICS", "PREFIX", "KAFKA_USER", "KAFKA_PASSWORD"]),
        (read_environment, kafka_login, ["KAFKA_MECHANISM", "KAFKA_TLS", "KAFKA_CA", "KAFKA_CERT"]),
        (read_servers, secrets, listener),
        (lambda given: read_addresses(webhook, given), route, ["REVIEW_URL", "URL_TEAM", "SECRET_TEAM"]),
        (lambda given: Access.of("127.0.0.1", given), {}, ["REVIEW_TOKEN"]),
    ]:
        read(valid)
        for name in (f"STREAM_DETECT_{name}" for name in names):
            try:
                read(valid | {name: "? ?"})
            except stream_detect.InputError as error:
                if name in str(error):
                    yield f"variable {name}"
    with mock.patch.object(ssl.SSLContext, "load_cert_chain") as load:
        read_environment({"STREAM_DETECT_KAFKA_CERT": "cert.pem", "STREAM_DETECT_KAFKA_KEY": "key.pem"})
    if "key.pem" in load.call_args.args:
        yield "variable STREAM_DETECT_KAFKA_KEY"


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def csv_columns():
    """Yield each column of each CSV file with its position, since scripts often pick columns by number."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("cases.csv").write_text("date,count\n2020-01-06,1\n2020-01-13,2\nnever,3\n")
        files = ["--assessments", "assessments.csv", "--episodes", "episodes.csv", "--skip-invalid", "--format", "csv"]
        # `--format csv` writes to the file descriptor of standard output, so it needs a real file.
        with Path("alarms.csv").open("w") as alarms, redirect_stdout(alarms):
            assert main(["detect", "cases.csv", *files], standalone_mode=False) is None
        for name in ("alarms", "assessments", "episodes", "cases.invalid"):
            yield from (f"csv {name} {at} {column}" for at, column in enumerate(pd.read_csv(f"{name}.csv").columns, 1))


def json_lines():
    """Yield the keys that the commands for exploring a method print with `--format json`."""
    agona = DATA / "salmonella_agona.csv"
    for command, arguments in {
        "detect": [agona],
        "compare": [agona],
        "nowcast": [DATA / "salmonella_delays.csv"],
        "calibrate": [agona, "--detector", "cusum", "--simulations", 100],
        "evaluate": ["--method", "ears", "--replicates", 1, "--by", "size"],
    }.items():
        for line in run(command, *arguments, "--format", "json").splitlines():
            yield from (f"json {command} .{key}" for key in json.loads(line))


def python_names():
    """Yield the public names, each function's parameters, and the columns of the DataFrames that are returned."""
    for module in (stream_detect, datasets, methods):
        for name in module.__all__:
            value, full_name = getattr(module, name), f"python {module.__name__}.{name}"
            yield full_name
            if inspect.isclass(value):
                yield from (f"{full_name} is a {base.__name__}" for base in value.__mro__[1:-1])
            elif inspect.isfunction(value):
                for at, parameter in enumerate(inspect.signature(value).parameters.values(), 1):
                    place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else at
                    default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
                    yield f"{full_name} argument {place} {parameter.name}{default}"
    for name, frame in {
        "detect": stream_detect.detect(DATA / "salmonella_agona.csv"),
        "datasets.salmonella_newport": datasets.salmonella_newport(),
        "datasets.german_states": datasets.german_states(),
    }.items():
        yield from (f"python stream_detect.{name} column {column}" for column in frame.columns)


PARTS = (commands, settings, variables, topics, metrics, api, csv_columns, json_records, json_lines, python_names)

if __name__ == "__main__":
    for part in PARTS:
        print(f"# {part.__name__}", *sorted(set(part())), sep="\n")
