"""Explain why the codes in another file are not those of the regions."""

from collections.abc import Collection

from stream_detect.ingest.parse.normalize_codes import shortened_list
from stream_detect.model.errors import quote


def as_retyped(code: str) -> str:
    """Return what is left of a code after a spreadsheet has saved it as a number, or someone has changed its case."""
    return code.casefold().removesuffix(".0").lstrip("0")


def retyped_pair(found: Collection[str], listed: Collection[str]) -> tuple[str, str] | None:
    """Return a code that was found and a listed one that differ only by such a change, if there are any."""
    spellings = {as_retyped(code): code for code in listed}
    return next(((code, spellings[as_retyped(code)]) for code in sorted(found) if as_retyped(code) in spellings), None)


def some_codes(codes: Collection[str]) -> str:
    """Return the first few codes for a message, and say how many more there are."""
    return shortened_list([quote(code) for code in sorted(codes)], 5)


def describe_mismatch(found: Collection[str], listed: Collection[str]) -> str:
    """Return sentences that show codes from both sides, and the cause if it can be seen."""
    examples = f"It has {some_codes(found)}, but the regions are {some_codes(listed)}."
    if (pair := retyped_pair(found, listed)) is None:
        return examples
    both = f"{quote(pair[0])} and {quote(pair[1])}"
    if pair[0].startswith("0") or pair[1].startswith("0"):
        return f"{examples} Leading zeros seem to have been lost, as in {both}: save the codes as text."
    return f"{examples} {both} seem to be one code: write it in the same way in both files."
