"""In Python, errors and warnings advise arguments and settings, and never a command's options."""

import ast
import re

import pandas as pd
import pytest

from stream_detect import InputError, InputWarning, detect
from stream_detect.notebook.messages import for_python
from tests.support.deployment import ROOT

MONDAYS = pd.date_range("2020-01-06", periods=30, freq="7D")
EARS = {"detector": [{"method": "ears"}]}


def advised(message):
    return ast.literal_eval(re.search(r"config=(\{.*?\}\}+)", str(message))[1])


def test_the_advice_of_an_error_can_be_pasted():
    table = pd.DataFrame({"date": MONDAYS, "count": ["3"] * 28 + ["<5", "X"]})
    with pytest.raises(InputError) as caught:
        detect(table, EARS)
    assert "--" not in str(caught.value)
    assert detect(table, EARS | advised(caught.value))["count"].isna().sum() == 2


def test_the_advice_of_a_warning_can_be_pasted():
    table = pd.DataFrame({"date": MONDAYS, "cumulative cases": range(10, 310, 10)})
    config = {**EARS, "input": {"columns": {"count": "cumulative cases"}}}
    with pytest.warns(InputWarning, match="look cumulative") as caught:
        detect(table, config)
    config["input"] |= advised(caught[0].message)["input"]
    assert detect(table, config)["count"].max() == 10


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "give --total 'sex=All' --total \"sex=It's\".",
            "give config={'input': {'totals': {'sex': ['All', \"It's\"]}}}.",
        ),
        ("give --column count=", "give config={'input': {'columns': {'count': ''}}}"),
        ("give --date-order day_first.", "give config={'input': {'date_order': 'day_first'}}."),
        ("which --where or input.where asks for", "which input.where asks for"),
        (
            "The file's rows differ. Choose with --sheet. It's easy.",
            "The file's rows differ. Choose with input.sheet. It's easy.",
        ),
        ("or end with --to 2020-W03.", "or end with end='2020-W03'."),
        ("count '--where a=b' is no number", "count '--where a=b' is no number"),
    ],
)
def test_options_become_settings(message, expected):
    assert for_python(message) == expected


def test_every_option_that_the_readers_advise_is_reworded():
    left = set()
    for path in (path for name in ("ingest", "monitor") for path in (ROOT / "stream_detect" / name).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                text = node.value + "1" * node.value.endswith("--to ")
                left.update(re.findall(r"--[a-z][a-z-]+:?", for_python(text)))
    assert left == {"--skip-invalid:"}  # This starts an error that only the option itself can cause.
