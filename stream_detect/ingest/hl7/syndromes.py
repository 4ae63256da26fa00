"""Which syndromes a visit has, from its chief complaint and its ICD-10 codes.

Make one `Syndromes` from the settings, and ask it about each visit. Each name that it returns is a report's condition:

>>> from stream_detect.model.settings.syndromes import Syndrome
>>> syndromes = Syndromes([Syndrome("ili", words=("fever + cough*",), icd10=("J11",)), Syndrome("gi", ("vomit*",))])
>>> syndromes.matching("Fever, coughing and vomiting", "")
('ili', 'gi')
>>> syndromes.matching("cough, denies fever", ";R05.9;")
()
>>> syndromes.matching("", ";R05.9;J11.1;")
('ili',)
"""

import re
import tomllib
from collections.abc import Iterable, Sequence
from importlib.resources import files

import msgspec

from stream_detect.ingest.hl7.complaints import affirmed_text, words_of
from stream_detect.model.errors import warn
from stream_detect.model.settings.syndromes import Syndrome

_ICD10 = re.compile(r"(?<![\w.])[A-Z]\d[0-9A-Z](?:\.?[0-9A-Z]{1,4})?(?!\w)", re.ASCII)


def example_syndromes() -> tuple[Syndrome, ...]:
    """Influenza-like, respiratory and gastrointestinal illness. They are not clinically validated."""
    text = files(__package__).joinpath("example_syndromes.toml").read_text(encoding="utf-8")
    return msgspec.convert(tomllib.loads(text)["syndrome"], tuple[Syndrome, ...])


class Syndromes:
    """Give it `settings.syndrome`. If that is empty, it takes the examples and warns."""

    def __init__(self, defined: Sequence[Syndrome]) -> None:
        self.definitions = tuple(defined) or example_syndromes()
        self.names = tuple(syndrome.name for syndrome in self.definitions)
        if not defined:
            warn(
                f"the settings define no [[syndrome]], so the examples are used: {', '.join(self.names)}. "
                "They are not clinically validated."
            )
        self._words = [(each.name, _Terms(each.words), _Terms(each.exclude)) for each in self.definitions]
        self._prefixes = [(each.name, tuple(map(_bare, each.icd10))) for each in self.definitions]

    def matching(self, complaint: str, diagnoses: str) -> tuple[str, ...]:
        """The syndromes that either matches, in the order of the settings. Either may be empty."""
        found = {*self.in_complaint(complaint), *self.in_diagnoses(diagnoses)}
        return tuple(name for name in self.names if name in found)

    def in_complaint(self, complaint: str) -> tuple[str, ...]:
        text = affirmed_text(complaint)
        return tuple(name for name, words, exclude in self._words if words.occur(text) and not exclude.occur(text))

    def in_diagnoses(self, diagnoses: str) -> tuple[str, ...]:
        """`diagnoses` holds ICD-10 codes, with or without their dots, and with anything between them."""
        codes = [_bare(code) for code in _ICD10.findall(diagnoses.upper())]
        return tuple(name for name, prefixes in self._prefixes if any(code.startswith(prefixes) for code in codes))


class _Terms:
    """A term occurs if each of its phrases does, with a first word that is not denied."""

    def __init__(self, terms: Iterable[str]) -> None:
        self._terms = [[_phrase(part) for part in term.split("+")] for term in terms]

    def occur(self, text: str) -> bool:
        return any(all(phrase.search(text) for phrase in term) for term in self._terms)


def _phrase(text: str) -> re.Pattern[str]:
    words = []
    for piece in re.findall(r"[^*]+\*?", text.strip()):
        words += words_of(piece)
        if piece.endswith("*"):
            words[-1] += r"\w*"
    return re.compile(f" {' !?'.join(words)} ")


def _bare(code: str) -> str:
    return code.upper().replace(".", "")
