"""The `[[syndrome]]` and `[hl7]` tables of the settings."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.errors import quote

MAX_SYNDROMES = 200

_WORD = r"[^\W_]+\*?"
_PHRASE = rf"{_WORD}(?:[ '’/&-]+{_WORD})*"
_TERM = re.compile(rf" *{_PHRASE}(?: *\+ *{_PHRASE})* *")
_ICD10_PREFIX = re.compile(r"[A-Z](\d([0-9A-Z](\.?[0-9A-Z]{1,4})?)?)?", re.ASCII | re.IGNORECASE)

Terms = Annotated[tuple[Annotated[str, Meta(max_length=200)], ...], Meta(max_length=2000)]


class Syndrome(Struct, frozen=True, forbid_unknown_fields=True):
    """Each of these tables defines a syndrome. A hospital visit has it if its complaint or a diagnosis matches."""

    name: Annotated[
        str,
        Meta(
            pattern=r"^\w([\w .+/-]{0,62}\w)?\Z",
            description="The reports of the syndrome have this name as their condition. It is required.",
        ),
    ] = ""
    words: Annotated[
        Terms,
        Meta(
            description="A complaint matches if it holds any of these words or phrases, in any letter case. `*` "
            "stands for any ending, as in `vomit*`, and `+` joins parts that must all occur, as in `fever "
            "+ cough`."
        ),
    ] = ()
    exclude: Annotated[
        Terms,
        Meta(
            description="A complaint that holds any of these does not match, though a diagnosis still can. They are "
            "written like `words`."
        ),
    ] = ()
    icd10: Annotated[
        Terms,
        Meta(
            description="A diagnosis matches if its ICD-10 code starts with any of these, such as `J10` or `R50.9`. "
            "The dot may be left out."
        ),
    ] = ()

    def __post_init__(self) -> None:
        if not self.name:
            raise ValueError("name: is required")
        if not self.words and not self.icd10:
            raise ValueError(f"words: {quote(self.name)} needs words, or icd10, or both")
        if self.exclude and not self.words:
            raise ValueError("exclude: has no effect without words")
        for key, terms in (("words", self.words), ("exclude", self.exclude)):
            for term in terms:
                if not _TERM.fullmatch(term):
                    raise ValueError(f"{key}: {quote(term)} is not like 'sore throat', 'vomit*' or 'fever + cough'")
        for prefix in self.icd10:
            if not _ICD10_PREFIX.fullmatch(prefix):
                raise ValueError(f"icd10: {quote(prefix)} is not the start of an ICD-10 code, such as 'J10' or 'R50.9'")


def check_syndromes(syndromes: Sequence[Syndrome]) -> None:
    """Raise ValueError if there are too many syndromes, or if two have the same name."""
    if len(syndromes) > MAX_SYNDROMES:
        raise ValueError(f"syndrome: there are {len(syndromes):,}; the limit is {MAX_SYNDROMES}")
    names = [syndrome.name for syndrome in syndromes]
    for number, name in enumerate(names):
        if name in names[:number]:
            raise ValueError(f"syndrome[{number}].name: {quote(name)} names another syndrome")


class Hl7Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table says how HL7 messages become reports."""

    region: Annotated[
        Literal["county", "zip", "facility"],
        Meta(
            description="The region of a visit or a result is the patient's county (PID-11.9), the "
            "patient's ZIP code (PID-11.5) or the facility."
        ),
    ] = "county"
    remember_days: Annotated[
        int,
        Meta(
            ge=0,
            le=366,
            description="`listen` keeps what it knows of a visit in Redis for this many days after the last message. "
            "It keeps a patient's laboratory results for this many days more than the longest window. With 0, it "
            "needs no Redis.",
        ),
    ] = 30
    denominator: Annotated[
        bool,
        Meta(
            description="If true, all visits and laboratory results are sent as the denominator of every condition. "
            "Otherwise they are sent only where a detector has `share = true`. Set it to gather a history first."
        ),
    ] = False
