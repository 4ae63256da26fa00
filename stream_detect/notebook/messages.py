"""Reword errors and warnings for a caller in Python, who has arguments and settings in place of a command's options."""

import ast
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

from stream_detect.model.errors import InputError, rewording_warnings

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_PAIR = rf"(?:{_QUOTED}|\w+=\w*)"

# For each option, this gives its key under `input` and the pattern of a value that a message may show after it.
_KEYS = {
    "--column": ("columns", _PAIR),
    "--total": ("totals", _PAIR),
    "--where": ("where", _PAIR),
    "--missing": ("missing", rf"(?:(?:{_QUOTED})+|[^\s']+?(?=\.?(?:\s|$)))"),
    "--date-order": ("date_order", r"\w+_first"),
    "--sheet": ("sheet", _QUOTED),
}
_PHRASES = {
    ", or give --skip-invalid": "",  # A caller in Python drops the bad rows from the table.
    ", or give --date-order.": ".",  # The message has just named the setting.
    "--no-cumulative": "config={'input': {'cumulative': False}}",
    "give --cumulative": "give config={'input': {'cumulative': True}}",
    "--cumulative": "input.cumulative",
}
_WITH_VALUES = "|".join(rf"{flag} {value}(?: {flag} {value})*" for flag, (_, value) in _KEYS.items())
# Quoted text is matched first and left as it is, because it may be a cell or a name of the user's.
# The pattern is slow to compile, and most runs give no message. So it is compiled on first use.
_ADVICE = (
    rf"(?<!\w)(?:{_QUOTED})|--[a-z]+ (?:or|and) (?P<setting>input\.)|(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|--to (?P<end>[\dW-]+)|(?P<options>{_WITH_VALUES})|(?P<flag>{'|'.join(_KEYS)})\b"
)


@contextmanager
def worded_for_python() -> Iterator[None]:
    """Reword each `InputError` and `InputWarning` that arises inside the block."""
    try:
        with rewording_warnings(for_python):
            yield
    except InputError as error:
        error.args = (for_python(str(error)),)
        raise


def for_python(message: str) -> str:
    """Return the message with arguments or settings in place of the options that it advises.

    >>> for_python("Name them with --column count=NAME --column denominator=NAME.")
    "Name them with config={'input': {'columns': {'count': 'NAME', 'denominator': 'NAME'}}}."
    """
    return re.sub(_ADVICE, _reword, message)


def _reword(match: re.Match[str]) -> str:
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if match["end"]:
        return f"end={match['end']!r}"
    if match["flag"]:
        return f"input.{_KEYS[match['flag']][0]}"
    if match["options"]:
        return _as_config(match["options"])
    return match["setting"] or match[0]


def _as_config(options: str) -> str:
    """Return the argument `config` that does the same as one option, which may be given several times."""
    flag = options.split()[0]
    key, pattern = _KEYS[flag]
    texts = re.findall(rf"{flag} ({pattern})", options)
    value: object
    if key == "missing":  # These are quoted for a shell, and the others as Python quotes them.
        value = [shlex.split(text)[0] for text in texts]
    elif pattern != _PAIR:
        value = _unquoted(texts[-1])
    else:
        by_name: dict[str, list[str]] = {}
        for name, _, given in (_unquoted(text).partition("=") for text in texts):
            by_name.setdefault(name, []).append(given)
        value = {name: given[0] if len(given) == 1 else given for name, given in by_name.items()}
    return f"config={ {'input': {key: value}} }"


def _unquoted(text: str) -> str:
    try:
        return str(ast.literal_eval(text)) if text[0] in "'\"" else text
    except (SyntaxError, ValueError):
        return text
