"""Test the table of environment variables, and the rules by which they are read."""

import re
from pathlib import Path

import pytest

import stream_detect
from stream_detect.config.environment import VARIABLES, read_environment, read_variable
from stream_detect.listen.servers import read_servers
from stream_detect.model.errors import InputError
from stream_detect.web.access import Access

PACKAGE = Path(stream_detect.__file__).parent
TOKEN = "0123456789abcdef"


def test_one_module_touches_our_variables_and_one_those_of_numba():
    readers = [path for path in PACKAGE.rglob("*.py") if re.search(r"\b(environ|getenv)\b", path.read_text())]
    assert sorted(readers) == [PACKAGE / "config/environment.py", PACKAGE / "methods/numerics/numba_variables.py"]
    assert "STREAM_DETECT" not in (PACKAGE / "methods/numerics/numba_variables.py").read_text()


def test_the_table_lists_every_released_variable_once():
    released = (PACKAGE.parent / "tests/interface/released.txt").read_text().replace("_TEAM", "_<ROUTE>")
    names = [variable.name for variable in VARIABLES]
    assert set(names) >= set(re.findall(r"STREAM_DETECT_[A-Z_<>]+", released))
    assert len(names) == len(set(names))


def test_reading_a_variable_that_is_not_in_the_table_is_a_programming_error():
    with pytest.raises(KeyError):
        read_variable("STREAM_DETECT_TOKEN", {"STREAM_DETECT_TOKEN": TOKEN})
    assert read_variable("STREAM_DETECT_URL_ON_CALL", {"STREAM_DETECT_URL_ON_CALL": "json://host"}) == "json://host"


def test_the_process_environment_is_read_only_if_no_mapping_is_given(monkeypatch):
    monkeypatch.setenv("STREAM_DETECT_PREFIX", "north.")
    assert (read_environment().prefix, read_environment({}).prefix) == ("north.", "")


def test_an_empty_variable_has_its_default():
    assert read_environment({variable.name: "" for variable in VARIABLES}) == read_environment({})


def test_white_space_is_stripped_from_addresses_but_not_from_a_kafka_password():
    given = {"KAFKA": " a:1, b:2\n", "METRICS": " :3 ", "KAFKA_USER": "me", "KAFKA_PASSWORD": " x ", "KAFKA_TLS": "no "}
    environment = read_environment({f"STREAM_DETECT_{name}": text for name, text in given.items()})
    assert (environment.kafka, environment.metrics) == ("a:1,b:2", ("127.0.0.1", 3))
    assert environment.kafka_security["sasl_plain_password"] == " x "


def test_a_bad_variable_stops_only_the_commands_that_use_it():
    bad = {"STREAM_DETECT_REVIEW_TOKEN": "hunter2", "STREAM_DETECT_URL_TEAM": "? ?"}
    assert read_environment(bad | {"STREAM_DETECT_LISTEN_CERT": "absent.pem"}) == read_environment({})
    assert read_servers(bad | {"STREAM_DETECT_LISTEN_TOKEN": f" {TOKEN}\n"})[1].secret == TOKEN.encode()
    with pytest.raises(InputError, match="STREAM_DETECT_REVIEW_TOKEN") as refusal:
        Access.of("127.0.0.1", bad)
    assert "hunter2" not in str(refusal.value)
