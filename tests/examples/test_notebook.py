"""The example notebook runs from top to bottom, and finds the outbreak that it tells of."""

import json

import matplotlib.pyplot as plt

from tests.support.deployment import ROOT


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plt.close("all")
    names = {}
    for cell in json.loads((ROOT / "examples/investigation.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["paged"]["paged"].min() == "2011-W45"
    assert len(plt.get_fignums()) == 2
    assert names["paged"]["id"].iloc[0] in (tmp_path / "newport.html").read_text(encoding="utf-8")
    plt.close("all")
