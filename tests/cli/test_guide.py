"""Run the commands of docs/guide.md, and check that they print what the guide shows."""

import re
import shlex
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from stream_detect.cli import main
from tests.support.deployment import QUICK, ROOT

WITHOUT_SERVERS, ON_KAFKA = (ROOT / "docs/guide.md").read_text().split("## 4.")


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs/guide", tmp_path / "guide"))


def steps(text):
    """Yield the words of each command in the text, with the lines that are shown below it."""
    for session in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
        for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
            command, *shown = step.splitlines()
            yield shlex.split(command), shown


def assert_shown(shown, output):
    """Check that the shown lines were printed in order. One that ends in three dots need only be a line's start."""
    printed = iter(output.splitlines())
    for line in shown:
        assert any(each == line or (line.endswith(" ...") and each.startswith(line[:-4])) for each in printed), output


def test_the_steps_without_a_server_print_what_the_guide_shows(tmp_path):
    _setting_up, *rest = steps(WITHOUT_SERVERS)
    for (program, *arguments), shown in rest:
        if program == "stream-detect":
            result = CliRunner().invoke(main, arguments)
            assert result.exit_code == (2 if shown[0].startswith("error") else 0), result.output
            assert_shown(shown, result.output)
        else:
            assert subprocess.check_output([program, *arguments], text=True).splitlines() == shown
    assert "Harbour" in (tmp_path / "guide/bulletin.html").read_text()


def test_the_same_alarms_come_through_kafka(deployment):
    (worker, _), *rest = steps(ON_KAFKA)
    assert worker == ["stream-detect", "worker", "--config", "monitor.toml", "&"]
    deployment.configure((deployment.folder / "guide/monitor.toml").read_text(), QUICK)
    deployment.start_worker()
    for (_, *arguments), shown in rest:
        assert_shown(shown, deployment.command(*arguments).output.replace(deployment.environment.prefix, ""))
    alarms = [(alarm["period"], alarm["region"], alarm["count"]) for alarm in deployment.alarms().values()]
    assert sorted(alarms) == [("2024-W27", "*", 13), ("2024-W27", "Harbour", 11)]
