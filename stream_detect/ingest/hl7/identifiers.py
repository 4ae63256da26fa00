"""The numbers behind a keyed hash, by which a hospital or a laboratory finds the patient in its own records."""

from collections.abc import Callable
from typing import NamedTuple

_HASHED_LENGTH = len("visit-") + 32


class Identifiers(NamedTuple):
    """What a message calls a visit or an order. These are never published, stored or logged."""

    facility: str
    patient_id: str
    visit_number: str
    order_number: str = ""


# A reader calls such a function with each hashed id that it makes, and the numbers that it was made from.
NoteIdentifiers = Callable[[str, Identifiers], None]


def hashed_part(report_id: str) -> str | None:
    """Return the id of the visit or order in a report's id, which goes on with the condition. Others give None.

    >>> hashed_part("visit-0123456789abcdef0123456789abcdef-ili"), hashed_part("visit-17")
    ('visit-0123456789abcdef0123456789abcdef', None)
    """
    is_hashed = report_id.startswith(("visit-", "order-")) and report_id[_HASHED_LENGTH:].startswith("-")
    return report_id[:_HASHED_LENGTH] if is_hashed else None
