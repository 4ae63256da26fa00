"""Keep compiled kernels on disk.

This takes the place of numba's own cache, for three reasons. That cache does not notice a change in a kernel or a
constant of another file. Its index and its data are separate files, which two processes can leave at odds. And it sets
up the whole compiler before it loads anything.

If anything goes wrong here, the kernel is compiled as though there were no cache.
"""

import hashlib
import os
import pickle
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from stream_detect.methods.numerics import machine_code
from stream_detect.methods.numerics.kernel_fingerprint import fingerprint
from stream_detect.methods.numerics.numba_variables import chosen_cache_folder, users_cache_folder

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CachedKernel:
    """The file of one kernel, for some types of arguments and for this processor.

    The file is replaced in one step. It starts with a checksum of both the kernel's fingerprint and the rest of the
    file, so an outdated or damaged file is never run.
    """

    def __init__(self, kernel: Any, types: tuple[object, ...]) -> None:
        self._kernel, self._types = kernel, types

    def load(self) -> Any:
        """Return the compiled kernel, or None if it has to be compiled."""
        try:
            for path in self._paths():
                with suppress(OSError):
                    stored = path.read_bytes()
                    if stored[:_CHECKSUM_BYTES] == self._checksum(content := stored[_CHECKSUM_BYTES:]):
                        return machine_code.link(pickle.loads(content), self._kernel.function)
        except Exception as error:
            _warn(f"{type(error).__name__}: {error}")
        return None

    def save(self, compiled: Any) -> None:
        """Store what numba has just compiled, or warn that it cannot be stored."""
        try:
            content = pickle.dumps(machine_code.extract(compiled))
            for path in self._paths():
                with suppress(OSError):
                    return _replace(path, self._checksum(content) + content)
            _warn("set NUMBA_CACHE_DIR to a folder that can be written to")
        except Exception as error:
            _warn(f"{type(error).__name__}: {error}")

    def _paths(self) -> list[Path]:
        """Return the places for the file, with the preferred one first."""
        function = self._kernel.function
        source = Path(function.__code__.co_filename)
        name = f"{source.stem}.{function.__name__}.{_short_hash((self._types, machine_code.processor()))}.nbc"
        own = _short_hash(source.parent)  # This keeps several installations apart in a shared folder.
        usual = [source.with_name("__pycache__") / name, Path(users_cache_folder(), "stream-detect", own, name)]
        if not (chosen := chosen_cache_folder()):
            return usual
        path = Path(chosen, own, name)
        # A read-only folder still comes first, because it may have been filled in advance.
        return [path] if _can_write_in(path.parent) else [path, *usual]

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(fingerprint(self._kernel, self._types) + machine_code.compiler() + content).digest()


def _short_hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _can_write_in(folder: Path) -> bool:
    """Make the folder if it is missing, and return whether files can be written to it."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _replace(path: Path, content: bytes) -> None:
    """Write a file so that another process sees either the old one or the whole of the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


@cache
def _warn(reason: str) -> None:
    warnings.warn(f"compiled code cannot be kept, so each run compiles it again: {reason}", stacklevel=1)
