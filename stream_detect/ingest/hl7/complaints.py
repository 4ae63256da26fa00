"""Split a chief complaint into words, and find those that it denies. Only English negations are understood."""

import re
import unicodedata

_CLAUSE_END = "."
_TOKEN = re.compile(r"[^\W\d_]+|\d+|[,/&]|[.;!?()\[\]\r\n|]| - ")
_SHORTHAND = {
    re.compile(r"\bw/o\b|\bw/out\b|\b(absence|free) of\b"): " without ",
    re.compile(r"\bc/o\b|\bw/|\(\+\)|(?<!\S)\+(?=\w)"): " with ",
    re.compile(r"\(-\)|\bneg(ative)?\.? for\b"): " denies ",
    re.compile(r"n['’]t\b"): " not",
    re.compile(r"\b(no|not) (relief|better|improv\w+|help\w*|only|stop\w*)\b"): " ",  # These deny no symptom.
}

# Each negation denies up to this many words after it. A word that joins a list starts the count again.
_WORDS_DENIED_AFTER = {"not": 1, "no": 3, "without": 3, "never": 3, "denies": 6, "denied": 6, "deny": 6, "denying": 6}
_FILLERS = frozenset({"a", "an", "any", "been", "had", "have", "having", "the"})
_LIST_WORDS = frozenset({"or", "nor", "/"})
# These words end a negation.
_AFFIRMING = frozenset(
    {"admits", "although", "but", "complains", "endorses", "except", "has", "however", "just", "now", "only"}
    | {"positive", "presents", "reports", "states", "though", "with", _CLAUSE_END}
)
# At the end of a clause, each of these denies up to this many words before it. A negative result belongs to one test,
# so `fever cough covid negative` denies no symptom.
_WORDS_DENIED_BEFORE = {"denied": 2, "absent": 2, "no": 2, "none": 2, "negative": 1, "neg": 1}
_TEST_RESULT_FILLERS = frozenset({"19", "a", "b", "is", "pcr", "swab", "test", "tested", "was"})
_LIST_MARKS = frozenset({",", "/", "&"})


def words_of(text: str) -> list[str]:
    """Return the words of a text in lower case and without accents, as `mark_denied_words` spells them."""
    return [token for token in _tokens(_normalized(text)) if token.isalnum()]


def mark_denied_words(complaint: str) -> str:
    """Return the complaint in the form in which syndromes are matched against it.

    Each word has a space on both sides, a denied word starts with `!`, and `.` separates clauses.

    >>> mark_denied_words("Cough; denies fever or chills")
    ' cough . denies !fever or !chills '
    """
    text = _normalized(complaint)
    for shorthand, replacement in _SHORTHAND.items():
        text = shorthand.sub(replacement, text)
    tokens = _tokens(text)
    denied = _denied_by_earlier_word(tokens) | _denied_by_later_word(tokens)
    marked = (f"!{token}" if index in denied else token for index, token in enumerate(tokens) if token not in "/&")
    return f" {' '.join(marked)} ".replace(",", _CLAUSE_END)


def _normalized(text: str) -> str:
    if text.isascii():
        return text.lower()
    return "".join(char for char in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(char))


def _tokens(text: str) -> list[str]:
    return [token if token.isalnum() or token in _LIST_MARKS else _CLAUSE_END for token in _TOKEN.findall(text)]


def _denied_by_earlier_word(tokens: list[str]) -> set[int]:
    """Return the indexes of the tokens that a negation before them denies.

    `no fever, cough` denies only the fever, but `no fever, chills or cough` denies all three.
    """
    denied, in_list = set(), _commas_in_lists(tokens)
    reach = left = 0  # The current negation denies `reach` words in each item of a list, and `left` more in this one.
    for index, token in enumerate(tokens):
        if token in _WORDS_DENIED_AFTER:
            reach = left = _WORDS_DENIED_AFTER[token]
        elif token in _LIST_WORDS or index in in_list:
            left = reach
        elif token in ("and", "&"):  # `denies fever and cough` denies both, but `no appetite and vomiting` does not.
            reach = left = reach if reach == _WORDS_DENIED_AFTER["denies"] else 0
        elif token in _AFFIRMING or token == ",":
            reach = left = 0
        elif token in _FILLERS:
            continue
        elif left:
            denied.add(index)
            left -= 1
        else:
            reach = 0
    return denied


def _commas_in_lists(tokens: list[str]) -> set[int]:
    """Return the indexes of the commas inside a list. A list ends with `or`, or also with `and` after `denies`."""
    commas: set[int] = set()
    waiting: list[int] = []
    denying = False
    for index, token in enumerate(tokens):
        if token in _AFFIRMING or token in _WORDS_DENIED_AFTER:
            waiting, denying = [], _WORDS_DENIED_AFTER.get(token) == _WORDS_DENIED_AFTER["denies"]
        elif token == ",":
            waiting.append(index)
        elif token in ("or", "nor") or (denying and token in ("and", "&")):
            commas.update(waiting)
            waiting = []
    return commas


def _denied_by_later_word(tokens: list[str]) -> set[int]:
    """Return the indexes of the tokens that a negation at the end of their clause denies, as in `fever denied`."""
    denied = set()
    for index, (token, following) in enumerate(zip(tokens, [*tokens[1:], _CLAUSE_END], strict=False)):
        left = _WORDS_DENIED_BEFORE.get(token, 0) if following in (_CLAUSE_END, ",", "but") else 0
        for before in reversed(range(index)):
            if not left or tokens[before] in (_CLAUSE_END, ",", "and", "&"):
                break
            denied.add(before)
            left -= tokens[before] not in _TEST_RESULT_FILLERS
    return denied
