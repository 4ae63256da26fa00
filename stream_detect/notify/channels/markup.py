"""Preparing text for chat and SMS services, which limit its length and read some characters as markup."""

import re

from stream_detect.model.responses.message import Message

_MARKUP = re.compile(
    r"""
      [<>\[\]*`~@\\|{}]              # These characters make links, mentions and emphasis.
    | (?<![^\W_])_ | _(?![^\W_])     # So does an underscore, unless it is inside a word.
    | :(?=//)                        # Services turn a URL into a link,
    | (?<=\w)\.(?=[^\W\d_]{2})       # and a host name too.
    """,
    re.VERBOSE,
)
_FULL_WIDTH_OFFSET = 0xFEE0  # This is the distance in Unicode from an ASCII character to its full-width form.
_LINK = re.compile(r"https?://\S+")
_ELLIPSIS = "..."


def disable_markup(text: str) -> str:
    """Return the text with nothing in it that makes a link, a mention or emphasis, apart from our own links.

    Each service has its own way to escape markup, so the characters are replaced by their full-width forms instead.
    A line that is a URL and nothing else is one of our links, and stays as it is.

    >>> disable_markup("salmonella_newport, age <5, @all")
    'salmonella_newport, age ＜5, ＠all'
    """
    return "\n".join(line if _LINK.fullmatch(line) else _MARKUP.sub(_full_width, line) for line in text.split("\n"))


def as_markdown(text: str) -> str:
    """Return the text with each line as a paragraph, and each of our links as a Markdown link."""
    lines = [line for line in text.split("\n") if line]
    return "\n\n".join(f"[Open the review app]({line})" if _LINK.fullmatch(line) else line for line in lines)


def fit_text(message: Message, max_length: int) -> str:
    """Return the message's text, without its last lines if it is too long. The link is always kept."""
    if len(message.text) <= max_length:
        return message.text
    ending = f"\n{_ELLIPSIS}\n{message.link}"
    whole_lines = message.text[: max(0, max_length - len(ending))].rpartition("\n")[0].rstrip()
    return whole_lines + ending if whole_lines else message.link


def truncate(text: str, max_length: int) -> str:
    """Return the text, cut short and ending in "..." if it is too long."""
    return text if len(text) <= max_length else text[: max(0, max_length - len(_ELLIPSIS))] + _ELLIPSIS


def _full_width(match: re.Match[str]) -> str:
    return chr(ord(match[0]) + _FULL_WIDTH_OFFSET)
