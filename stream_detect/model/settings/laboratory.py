"""The `[laboratory]` table of the settings, which maps tests and their results to conditions."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from stream_detect.model.errors import quote

Codes = Annotated[tuple[Annotated[str, Meta(min_length=1, max_length=100)], ...], Meta(max_length=10_000)]
WindowDays = Annotated[int, Meta(ge=0, le=3660)]


class LaboratoryTest(Struct, frozen=True, forbid_unknown_fields=True):
    """Each of these tables names tests for one condition. A test may be in several tables, as a culture often is."""

    condition: Annotated[
        str,
        Meta(
            pattern=r"^\w([\w .+/-]{0,62}\w)?\Z",
            description="The reports of these tests have this condition. It is required.",
        ),
    ] = ""
    loinc: Annotated[
        Codes,
        Meta(description="These are the tests' LOINC codes in OBX-3, or a laboratory's own codes. It is required."),
    ] = ()
    positive: Annotated[
        Codes | None,
        Meta(
            description="These results in OBX-5 are cases, such as the SNOMED CT codes of organisms. By default they "
            "are those in `laboratory.positive`."
        ),
    ] = None
    window_days: Annotated[
        WindowDays | None,
        Meta(description="This replaces `laboratory.window_days` for the condition."),
    ] = None

    def __post_init__(self) -> None:
        if not self.condition:
            raise ValueError("condition: is required")
        if not self.loinc:
            raise ValueError(f"loinc: {quote(self.condition)} needs the code of at least one test")
        if self.positive == ():
            raise ValueError("positive: is empty, so no result could be a case")


class LaboratorySettings(Struct, frozen=True, forbid_unknown_fields=True):
    """This table says how HL7 laboratory reports (ORU^R01) become cases."""

    window_days: Annotated[
        WindowDays,
        Meta(
            description="A patient's positive specimens belong to one case if they are collected within this many "
            "days after the first."
        ),
    ] = 30
    patient: Annotated[
        Literal["identifier", "name_and_birth_date"],
        Meta(
            description="A patient is recognised by a keyed hash of the identifier (PID-3), or of the name and the "
            "birth date. The second also works across laboratories. If you change this, results that are sent again "
            "count again."
        ),
    ] = "identifier"
    positive: Annotated[
        Codes,
        Meta(
            description="These results are cases, unless a test has its own list. They are SNOMED CT codes, local "
            "codes or whole texts, in any letter case. The default codes mean detected, positive and reactive."
        ),
    ] = ("260373001", "10828004", "11214006", "detected", "positive", "reactive")
    negative: Annotated[
        Codes,
        Meta(
            description="These results are known to be no case, so they are not listed as lacking. The default codes "
            "mean not detected, negative, non-reactive, no growth and inconclusive."
        ),
    ] = ("260415000", "260385009", "131194007", "264868006", "419984006", "not detected", "negative", "non-reactive")
    ignore: Annotated[
        Codes,
        Meta(description="These codes of tests are left out on purpose, so they are not listed as lacking."),
    ] = ()
    test: tuple[LaboratoryTest, ...] = ()

    def __post_init__(self) -> None:
        windows: dict[str, int] = {}
        for number, test in enumerate(self.test):
            if (days := test.window_days) is not None and windows.setdefault(test.condition, days) != days:
                raise ValueError(f"test[{number}].window_days: {quote(test.condition)} already has another window")
