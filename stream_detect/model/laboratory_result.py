"""What one laboratory report says about one test, with nothing that identifies the patient."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Literal, NamedTuple

Outcome = Literal["positive", "negative", "withdrawn"]


class Stage(IntEnum):
    """How far a result has come. Messages of the same second take effect in this order."""

    PRELIMINARY = 0
    FINAL = 1
    CORRECTED = 2


class Result(NamedTuple):
    """One message's result of one test, for one condition. Results sort in the order in which they take effect.

    Redis holds these as JSON arrays, so the order of the fields is part of the stored format.

    Attributes:
        sent: The time of the message, in seconds since 1970.
        sequence: The last digits of the message's control id.
        patient: A keyed hash of what identifies the patient.
        order: A keyed hash of the patient, the laboratory and the order's number.
        request: A keyed hash of what was asked for (OBR-4). Some laboratories give several requests one number.
        test: A keyed hash that tells the tests of an order apart. It is empty if the whole request is cancelled.
        outcome: Any result that is not a case of the condition is `negative`.
        collected: The day on which the specimen was collected, as ISO text. It is empty if the message has none.
        reported: The day of the message, as ISO text.
        fields: The source, the region and the strata that the message states, as pairs of a name and a value.
    """

    sent: int
    stage: Stage
    sequence: int
    patient: str
    order: str
    request: str
    test: str
    condition: str
    outcome: Outcome
    collected: str
    reported: str
    fields: tuple[tuple[str, str], ...]


def by_patient(results: Iterable[Result]) -> dict[str, set[Result]]:
    """Return each patient's results, with the patients in a fixed order."""
    patients: dict[str, set[Result]] = {}
    for result in results:
        patients.setdefault(result.patient, set()).add(result)
    return dict(sorted(patients.items()))
