"""The words of a chief complaint, and which of them it denies. The negations are English."""

import re
import unicodedata

_BREAK = "."
_TOKEN = re.compile(r"[^\W\d_]+|\d+|[,/&]|[.;!?()\[\]\r\n|]| - ")
_SHORTHAND = {
    re.compile(r"\bw/o\b|\bw/out\b|\b(absence|free) of\b"): " without ",
    re.compile(r"\bc/o\b|\bw/|\(\+\)|(?<!\S)\+(?=\w)"): " with ",
    re.compile(r"\(-\)|\bneg(ative)?\.? for\b"): " denies ",
    re.compile(r"n['’]t\b"): " not",
    re.compile(r"\b(no|not) (relief|better|improv\w+|help\w*|only|stop\w*)\b"): " ",  # these deny no symptom
}

# How many words each negation reaches. A word that joins a list starts the reach again.
_REACH = {"not": 1, "no": 3, "without": 3, "never": 3, "denies": 6, "denied": 6, "deny": 6, "denying": 6}
_FILLERS = frozenset({"a", "an", "any", "been", "had", "have", "having", "the"})
_LIST_WORDS = frozenset({"or", "nor", "/"})
_AFFIRMING = frozenset(
    {"admits", "although", "but", "complains", "endorses", "except", "has", "however", "just", "now", "only"}
    | {"positive", "presents", "reports", "states", "though", "with", _BREAK}
)
# How many words each reaches back. A result is of one test: `fever cough covid negative` denies no symptom.
_REACH_BACK = {"denied": 2, "absent": 2, "no": 2, "none": 2, "negative": 1, "neg": 1}
_BEFORE_A_RESULT = frozenset({"19", "a", "b", "is", "pcr", "swab", "test", "tested", "was"})
_JOINS = frozenset({",", "/", "&"})


def words_of(text: str) -> list[str]:
    """In lower case and with no accents, as `affirmed_text` spells them."""
    return [token for token in _tokens(_plain(text)) if token.isalnum()]


def affirmed_text(complaint: str) -> str:
    """The complaint's words, with a space on both sides of each, a `!` before each denied one, and `.` between clauses.

    >>> affirmed_text("Cough; denies fever or chills")
    ' cough . denies !fever or !chills '
    """
    text = _plain(complaint)
    for shorthand, meaning in _SHORTHAND.items():
        text = shorthand.sub(meaning, text)
    tokens = _tokens(text)
    denied = _denied_ahead(tokens) | _denied_behind(tokens)
    marked = (f"!{token}" if place in denied else token for place, token in enumerate(tokens) if token not in "/&")
    return f" {' '.join(marked)} ".replace(",", _BREAK)


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower()
    return "".join(char for char in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(char))


def _tokens(text: str) -> list[str]:
    return [token if token.isalnum() or token in _JOINS else _BREAK for token in _TOKEN.findall(text)]


def _denied_ahead(tokens: list[str]) -> set[int]:
    """`no fever, cough` denies the fever alone, and `no fever, chills or cough` all three."""
    denied, reach, left, in_list = set(), 0, 0, _commas_in_lists(tokens)
    for place, token in enumerate(tokens):
        if token in _REACH:
            reach = left = _REACH[token]
        elif token in _LIST_WORDS or place in in_list:
            left = reach
        elif token in ("and", "&"):  # `denies fever and cough`, but `no appetite and vomiting`
            reach = left = reach if reach == _REACH["denies"] else 0
        elif token in _AFFIRMING or token == ",":
            reach = left = 0
        elif token not in _FILLERS:
            if left:
                denied.add(place)
            reach, left = (reach, left - 1) if left else (0, 0)
    return denied


def _commas_in_lists(tokens: list[str]) -> set[int]:
    """Those of a list that ends with `or`, or, after `denies`, with `and`."""
    commas: set[int] = set()
    waiting: list[int] = []
    denying = False
    for place, token in enumerate(tokens):
        if token in _AFFIRMING or token in _REACH:
            waiting, denying = [], _REACH.get(token) == _REACH["denies"]
        elif token == ",":
            waiting.append(place)
        elif token in ("or", "nor") or (denying and token in ("and", "&")):
            commas.update(waiting)
            waiting = []
    return commas


def _denied_behind(tokens: list[str]) -> set[int]:
    """`fever denied` and `flu test negative`: the last words before such an end of a clause."""
    denied = set()
    for place, (token, following) in enumerate(zip(tokens, [*tokens[1:], _BREAK], strict=False)):
        left = _REACH_BACK.get(token, 0) if following in (_BREAK, ",", "but") else 0
        for before in reversed(range(place)):
            if not left or tokens[before] in (_BREAK, ",", "and", "&"):
                break
            denied.add(before)
            left -= tokens[before] not in _BEFORE_A_RESULT
    return denied
