"""The package works when it is installed, away from the checkout. The dependencies are borrowed from this Python."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support.deployment import ROOT
from tests.support.servers import require


def run(*command, **options):
    # A PYTHONPATH that names the checkout would hide the installed package.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=variables, **options)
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


def files_in(package):
    return {path.relative_to(package): path.read_bytes() for path in package.rglob("*") if path.is_file()}


def test_a_wheel_and_git_install_the_same_package_and_it_runs_the_demo(repository, tmp_path):
    pip, offline = ["-m", "pip", "--disable-pip-version-check"], ["--no-deps", "--no-build-isolation", "--no-index"]
    run(sys.executable, *pip, "wheel", *offline, "--wheel-dir", tmp_path, repository)
    (wheel,) = tmp_path.glob("*.whl")
    installed = {}
    for source, target in {"wheel": wheel, "git": f"git+{repository.as_uri()}"}.items():
        venv.create(tmp_path / source, symlinks=True)
        (packages,) = tmp_path.glob(f"{source}/lib/*/site-packages")
        (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
        python = tmp_path / source / "bin/python"
        run(python, *pip, "install", *offline, "--no-compile", "--ignore-installed", target, cwd=tmp_path)
        installed[source] = packages / "stream_detect"
    assert files_in(installed["git"]) == files_in(installed["wheel"])
    for source, package in installed.items():
        python = tmp_path / source / "bin/python"
        assert str(package) in run(python, "-c", "import stream_detect; print(stream_detect.__file__)", cwd=tmp_path)
        assert "demo" in run(python.with_name("stream-detect"), "--help", cwd=tmp_path)

    # Compiling would take most of the test's time. A cached kernel is used only if its code is the same.
    for cached in (ROOT / "stream_detect").rglob("__pycache__/*.nbc"):
        copy = installed["wheel"] / cached.relative_to(ROOT / "stream_detect")
        if copy.parents[1].is_dir():
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(cached, copy)
    table = run(tmp_path / "wheel/bin/stream-detect", "demo", cwd=tmp_path)
    assert sorted(re.findall(r"^(\d{4}-W\d\d)  ", table, re.MULTILINE)[:2]) == ["2011-W45", "2011-W46"]


@pytest.mark.parametrize("name", ["requirements.txt", "requirements-dev.txt"])
def test_the_lock_files_pin_every_version_and_name_no_index(name):
    lines = (ROOT / name).read_text().splitlines()
    assert len(lines) > 20
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.+]+( ; [^/]*)?", line)] == []
