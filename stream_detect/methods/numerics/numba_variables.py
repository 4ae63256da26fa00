"""Read the environment variables that numba defines. They apply to the kernels even where numba is not imported."""

import os

_CACHE_FOLDER, _THREADS = "NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"


def chosen_cache_folder() -> str | None:
    """Return the folder in which the user wants compiled kernels to be kept, if there is one."""
    return os.environ.get(_CACHE_FOLDER) or None


def users_cache_folder() -> str:
    """Return the folder in which programs keep the caches of this user."""
    return os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111


def most_threads() -> int:
    """Return the number of threads that a method may use. By default, that is one for each core."""
    if (limit := os.environ.get(_THREADS, "").strip()).isdecimal():
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_settings() -> list[tuple[str, str]]:
    """Return all other variables of numba that are set, since any of them may change the machine code."""
    names = sorted(name for name in os.environ if name.startswith("NUMBA_") and name not in (_CACHE_FOLDER, _THREADS))
    return [(name, os.environ[name]) for name in names]
