"""A message as a chat or text service should show it: within its length, and with no markup but our own."""

import re

from stream_detect.model.message import Message

# Services differ in what they take for markup and in how it is escaped, so these become their full-width twins.
_MARKUP = re.compile(r"[<>\[\]*`~@\\|{}]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=\w)\.(?=[^\W\d_]{2})")
_FULL_WIDTH = 0xFEE0
_LINK = re.compile(r"https?://\S+")
_CUT = "..."


def inert(text: str) -> str:
    """No line of it makes a link, a mention or emphasis, except those that are our links."""
    lines = text.split("\n")
    return "\n".join(line if _LINK.fullmatch(line) else _MARKUP.sub(_twin, line) for line in lines)


def as_markdown(text: str) -> str:
    lines = [line for line in text.split("\n") if line]
    return "\n\n".join(f"[Open the review page]({line})" if _LINK.fullmatch(line) else line for line in lines)


def fitted(message: Message, room: int) -> str:
    """The text, less its last lines if they do not fit. The link stays."""
    if len(message.text) <= room:
        return message.text
    kept = message.text[: max(0, room - len(message.link) - len(_CUT) - 2)].rpartition("\n")[0].rstrip()
    return "\n".join([kept, _CUT, message.link] if kept else [message.link])


def shortened(text: str, room: int) -> str:
    return text if len(text) <= room else text[: max(0, room - len(_CUT))] + _CUT


def _twin(match: re.Match[str]) -> str:
    return chr(ord(match[0]) + _FULL_WIDTH)
