"""A cached kernel is used only if it is current and whole, and a cache that cannot be used does no harm."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
from numba.core.codegen import CodeLibrary

from stream_detect.methods.numerics import kernel_cache, kernel_fingerprint, lanes, machine_code
from stream_detect.methods.numerics.kernel_fingerprint import fingerprint

NUMBA_CHANGED = "numba has changed a private part that machine_code.py uses, so every run would compile its kernels"
IMPORTS = "import numpy as np\nfrom stream_detect.methods.numerics.compiled import inlined, kernel\n"
INNER = """
from collections import namedtuple

Pair = namedtuple("Pair", "first second")
OFFSET = 1
TABLE = np.array([10, 20])

@inlined
def scaled(x, factor=2):
    return x * factor + TABLE[0]

@inlined
def other(x):
    return x + 100
"""
OUTER = """
from cached_kernels import inner
from cached_kernels.inner import OFFSET, scaled

@kernel
def outer(x):
    return scaled(x) + OFFSET + inner.other(0)

@kernel
def first_of(pairs):
    return pairs[0].first

@kernel
def total(x):
    return np.ones(x).sum()

@kernel
def doubled(x):
    return 2 * x

@kernel
def hashed(x):
    return hash("text") != x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Return the folder of a package in which a kernel uses the kernels and constants of another file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    kernel_cache._warn.cache_clear()
    (folder := tmp_path / "cached_kernels").mkdir()
    for name, text in {"__init__": "", "inner": IMPORTS + INNER, "outer": IMPORTS + OUTER}.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def imported_again():
    for name in [name for name in sys.modules if name.startswith("cached_kernels")]:
        del sys.modules[name]
    return importlib.import_module("cached_kernels.outer")


def run(argument=3):
    """Return the result of a newly imported kernel, and whether it came from the cache."""
    kernel = imported_again().outer
    return kernel(argument), "_dispatcher" not in vars(kernel)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_each_type_of_argument_is_compiled_once(package):
    assert [run(3), run(0.25), run(3), run(0.25)] == [(117, False), (111.5, False), (117, True), (111.5, True)], (
        NUMBA_CHANGED
    )


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("x * factor", "x ** factor", 120),
        ("factor=2", "factor=3", 120),
        ("OFFSET = 1", "OFFSET = 2", 118),
        ("[10, 20]", "[11, 20]", 118),
        ("x + 100", "x + 200", 217),
        ("@inlined", "@kernel", 117),
    ],
)
def test_a_change_in_another_file_compiles_the_kernel_again(package, old, new, result):
    run()
    edit(package / "inner.py", old, new)
    assert [run(), run()] == [(result, False), (result, True)]


def test_a_change_in_the_fields_of_an_argument_compiles_the_kernel_again(package):
    def first():
        module = imported_again()
        return module.first_of((module.inner.Pair(first=1, second=2),))

    assert first() == 1
    edit(package / "inner.py", "first second", "second first")
    assert first() == 1


def test_a_change_in_an_operator_of_lanes_changes_the_fingerprint_of_their_kernels(monkeypatch):
    before = fingerprint(lanes.exp, ())
    assert fingerprint(lanes.exp, ()) == before
    source = kernel_fingerprint._lane_types()
    assert b"def _choose" in source
    monkeypatch.setattr(kernel_fingerprint, "_lane_types", lambda: source.replace(b"fadd", b"fsub"))
    assert fingerprint(lanes.exp, ()) != before


def test_a_change_that_the_kernel_does_not_use_compiles_nothing(package):
    run()
    edit(package / "outer.py", "@kernel\ndef outer", "UNUSED = 1\n\n@kernel\ndef outer")
    assert run() == (117, True)


def test_a_process_that_outlives_an_upgrade_does_not_pass_its_old_code_off_as_new(package):
    old = imported_again()
    edit(package / "inner.py", "OFFSET = 1", "OFFSET = 2")
    assert old.outer(3) == 117
    assert run() == (118, False)


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-1] + b"?"])
def test_a_damaged_file_is_replaced(package, damage):
    run()
    (path,) = package.glob("__pycache__/outer.outer.*")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(117, False), (117, True)]


def test_processes_that_start_together_keep_each_others_kernels(package):
    scripts = [f"from cached_kernels.outer import outer; outer({argument})" for argument in (3, 3, 0.25)]
    processes = [subprocess.Popen([sys.executable, "-c", script], cwd=package.parent) for script in scripts]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert len(list(package.glob("__pycache__/outer.outer.*"))) == 2
    assert [run(3), run(0.25)] == [(117, True), (111.5, True)]


def test_a_read_only_package_uses_the_users_folder_and_works_even_without_one(package, tmp_path, monkeypatch):
    (blocked := package / "__pycache__").touch()  # A file in the folder's place stops root too, unlike permissions.
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked / "home"))
    with pytest.warns(UserWarning, match="each run compiles it again: set NUMBA_CACHE_DIR"):
        assert [run(), run()] == [(117, False), (117, False)]
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert [run(), run()] == [(117, False), (117, True)]


def test_the_chosen_folder_is_used_alone_unless_it_cannot_be_written_to(package, tmp_path, monkeypatch):
    (blocked := tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(blocked / "cache"))
    assert [run(), run()] == [(117, False), (117, True)]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert [run(), run()] == [(117, False), (117, True)]


def test_kernels_still_run_if_numba_changes_its_private_parts(package, monkeypatch):
    run()
    monkeypatch.setattr(machine_code, "_prepare_process", lambda: machine_code._compiled_part("numba._renamed"))
    with pytest.warns(UserWarning, match="each run compiles it again: .*there is no module numba._renamed"):
        assert run() == (117, False)
    monkeypatch.delattr(CodeLibrary, "_get_compiled_object")
    with pytest.warns(UserWarning, match="each run compiles it again: .*_get_compiled_object"):
        assert run(0.25) == (111.5, False)


def in_a_new_process(package, script):
    """Run the script twice, so that it compiles its kernels and then loads them. Return the second run."""
    command = [sys.executable, "-c", f"import sys, numpy as np\nfrom cached_kernels.outer import *\n{script}"]
    _, second = (subprocess.run(command, cwd=package.parent, capture_output=True, text=True) for _ in range(2))
    assert second.returncode == 0, second.stderr
    return second


def test_a_cached_kernel_runs_without_numba_which_can_still_be_imported_later(package):
    script = """
print(total(3), "numba" in sys.modules)
print(doubled(np.arange(2)), "_dispatcher" in vars(doubled))
import numba
print(numba.njit(lambda: np.ones(2))(), total(4))
"""
    done = in_a_new_process(package, script)
    assert (done.stdout.splitlines(), done.stderr) == (["3.0 False", "[0 2] False", "[1. 1.] 4.0"], ""), NUMBA_CHANGED


def test_a_cached_kernel_raises_its_own_errors(package):
    done = in_a_new_process(package, "try: total(-1)\nexcept ValueError as error: print(error)")
    assert "negative dimensions" in done.stdout


def test_a_kernel_that_needs_the_compiler_in_order_to_run_is_compiled_again_with_a_warning(package):
    done = in_a_new_process(package, "print(hashed(3))")
    assert done.stdout == "True\n"
    assert "each run compiles it again: LookupError: hashed needs" in done.stderr


def test_each_kind_of_array_has_code_of_its_own(package):
    (frozen := np.arange(6.0).reshape(2, 3)).flags.writeable = False
    table = np.arange(12).reshape(3, 4)
    arrays = [table, table.T, table[:, ::2], table[0], table.astype(np.float32), frozen]
    for _ in range(2):
        doubled = imported_again().doubled
        assert [doubled(each).tolist() for each in arrays] == [(2 * each).tolist() for each in arrays]
    assert len(list(package.glob("__pycache__/outer.doubled.*"))) == len(arrays)
    with pytest.raises(TypeError, match="cannot be given a list"):
        doubled([1])
