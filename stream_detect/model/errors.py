"""The ways in which a command ends badly, and the one way in which it warns."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, an argument or a setting is wrong. The message names the place and the cause."""


class ServiceError(RuntimeError):
    """Kafka, Redis or a worker cannot do what is needed. The message is one line."""


class InputWarning(UserWarning):
    """The input was read, but may not mean what its author thinks."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def quote(value: object) -> str:
    """A value as an error message shows it: escaped, and cut when long."""
    text = repr(value if isinstance(value, str | int | float | list | dict) else str(value))
    return text if len(text) <= 80 else f"{text[:77]}..."


def nearest(name: str, valid: Iterable[str]) -> str:
    """Advice for a name that is not among the valid ones."""
    names = list(valid)
    close = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    choices = f"valid: {', '.join(names)}"
    return f"did you mean {close[0]!r}? ({choices})" if close else choices
