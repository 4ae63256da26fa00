"""The package works when it is installed, away from the checkout. The dependencies are borrowed from this Python."""

import re
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support.deployment import ROOT
from tests.support.servers import require


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the files as they are now, committed or not."""
    require("git")
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "stream_detect", folder / "stream_detect", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "--message", "Test"]):
        run("git", *arguments, cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_demo(repository, tmp_path, source):
    pip, target = [sys.executable, "-m", "pip", "--disable-pip-version-check"], f"git+{repository.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, repository)
        (target,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = tmp_path / "venv/bin/python"
    run(python, *pip[1:], "install", "--no-deps", "--no-build-isolation", "--ignore-installed", target, cwd=tmp_path)

    assert str(packages) in run(python, "-c", "import stream_detect; print(stream_detect.__file__)", cwd=tmp_path)
    table = run(tmp_path / "venv/bin/stream-detect", "demo", cwd=tmp_path)
    assert sorted(re.findall(r"^(\d{4}-W\d\d)  ", table, re.MULTILINE)[:2]) == ["2011-W45", "2011-W46"]


@pytest.mark.parametrize("name", ["requirements.txt", "requirements-dev.txt"])
def test_the_lock_files_pin_every_version_and_name_no_index(name):
    lines = (ROOT / name).read_text().splitlines()
    assert len(lines) > 20
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.+]+( ; [^/]*)?", line)] == []
