"""Find the syndromes of a visit from its chief complaint and its ICD-10 codes.

The name of each syndrome that is found becomes the condition of a report.

>>> from stream_detect.model.settings.syndromes import Syndrome
>>> syndromes = Syndromes([Syndrome("ili", words=("fever + cough*",), icd10=("J11",)), Syndrome("gi", ("vomit*",))])
>>> syndromes.in_complaint("Fever, coughing and vomiting")
('ili', 'gi')
>>> syndromes.in_complaint("cough, denies fever")
()
>>> syndromes.in_diagnoses(";R05.9;J11.1;")
('ili',)
"""

import re
import tomllib
from collections.abc import Iterable, Sequence
from importlib.resources import files

import msgspec

from stream_detect.ingest.hl7.complaints import mark_denied_words, words_of
from stream_detect.model.errors import warn
from stream_detect.model.settings.syndromes import Syndrome

_ICD10 = re.compile(r"(?<![\w.])[A-Z]\d[0-9A-Z](?:\.?[0-9A-Z]{1,4})?(?!\w)", re.ASCII)


def example_syndromes() -> tuple[Syndrome, ...]:
    """Return the examples of influenza-like, respiratory and gastrointestinal illness, which are not validated."""
    text = files(__package__).joinpath("example_syndromes.toml").read_text(encoding="utf-8")
    return msgspec.convert(tomllib.loads(text)["syndrome"], tuple[Syndrome, ...])


class Syndromes:
    """Matches visits against the `[[syndrome]]` tables. If none is defined, it uses the examples and warns."""

    def __init__(self, defined: Sequence[Syndrome]) -> None:
        self.definitions = tuple(defined) or example_syndromes()
        self.names = tuple(syndrome.name for syndrome in self.definitions)
        if not defined:
            warn(
                f"the settings define no [[syndrome]], so the examples are used: {', '.join(self.names)}. "
                "They are not clinically validated."
            )
        self._words = [(each.name, _TermMatcher(each.words), _TermMatcher(each.exclude)) for each in self.definitions]
        self._prefixes = [(each.name, tuple(map(_without_dot, each.icd10))) for each in self.definitions]

    def in_complaint(self, complaint: str) -> tuple[str, ...]:
        """Return the names of the syndromes whose words the complaint has, and whose exclusions it does not have."""
        text = mark_denied_words(complaint)
        return tuple(name for name, words, exclude in self._words if words.matches(text) and not exclude.matches(text))

    def in_diagnoses(self, diagnoses: str) -> tuple[str, ...]:
        """Return the names of the syndromes that match ICD-10 codes in the text. The codes need not have their dots."""
        codes = [_without_dot(code) for code in _ICD10.findall(diagnoses.upper())]
        return tuple(name for name, prefixes in self._prefixes if any(code.startswith(prefixes) for code in codes))


class _TermMatcher:
    """Looks for any of several terms in a complaint that `mark_denied_words` has prepared.

    A term such as `fever* + sore throat` matches if each of its phrases occurs with a first word that is not denied.
    """

    def __init__(self, terms: Iterable[str]) -> None:
        self._terms = [[_phrase_pattern(part) for part in term.split("+")] for term in terms]

    def matches(self, text: str) -> bool:
        return any(all(phrase.search(text) for phrase in term) for term in self._terms)


def _phrase_pattern(text: str) -> re.Pattern[str]:
    words = []
    for piece in re.findall(r"[^*]+\*?", text.strip()):
        words += words_of(piece)
        if piece.endswith("*"):
            words[-1] += r"\w*"
    return re.compile(f" {' !?'.join(words)} ")


def _without_dot(code: str) -> str:
    return code.upper().replace(".", "")
