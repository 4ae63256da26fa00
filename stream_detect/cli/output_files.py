"""Write a command's output files, without destroying an input file or leaving half a result."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from stream_detect.model.errors import InputError


@contextmanager
def open_output(flag: str, path: Path, inputs: Iterable[Path]) -> Iterator[TextIO]:
    """Open a text file for writing. An earlier file of the same name is replaced only once the new one is complete.

    Args:
        flag: The option that named the file, for error messages.
        path: The file to write.
        inputs: The command's input files, which must not be overwritten.
    """
    if path.is_file() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{flag}: {path} is one of the input files")
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".pdf", ".gz", ".zip"):
        raise InputError(f"{flag}: writes plain text, so its file cannot be called {path.name}")
    direct = path.exists() and not path.is_file()  # A pipe, such as /dev/stdout, cannot be replaced.
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.{flag.lstrip('-')}.partial")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not direct:
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{flag}: {path} cannot be written: {error.strerror}") from None
    finally:
        if not direct and draft.exists():
            draft.unlink()


def check_distinct(paths: dict[str, Path | None]) -> None:
    """Raise an error if two options name the same file, because one result would overwrite the other."""
    flags: dict[Path, str] = {}
    for flag, path in paths.items():
        if path and not path.is_char_device() and (first := flags.setdefault(path.resolve(), flag)) != flag:
            raise InputError(f"{first} and {flag} both name {path}")
