"""One spelling for codes that differ only as typing makes them differ, so that a cluster is not split."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stream_detect.feeds.scratch import Stored
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import UNKNOWN, Account, SeriesKey
from stream_detect.model.setup import Setup

Rows = tuple[Sequence[Account], Sequence[Stored]]  # of one file

_SHOWN = 5


def folded(code: str) -> str:
    """Without letter case, doubled or unusual spaces, and a final full stop.

    >>> folded("Bad  TÖLZ.")
    'bad tölz'
    """
    return " ".join(unicodedata.normalize("NFKC", code).casefold().split()).removesuffix(".")


def by_folded(codes: Iterable[str]) -> dict[str, str]:
    """Codes that fold alike are left out: whoever listed both means two things."""
    times = Counter(map(folded, codes := set(codes)))
    return {folded(code): code for code in codes if times[folded(code)] == 1}


def unified(files: Sequence[Rows], setup: Setup) -> list[list[Account]]:
    """Each file's accounts. The spelling that the settings use wins, and else that of the most rows."""
    watched = {name for detector in setup.settings.detector for name in detector.conditions or ()}
    named = [{*watched, *setup.settings.series.since}, set(setup.regions), *([set[str]()] * len(setup.strata))]
    changes = [
        _changes(field, files, place, named[place] | {UNKNOWN})
        for place, field in enumerate(("condition", "region", *setup.strata))
    ]
    if not any(changes):
        return [list(accounts) for accounts, _ in files]
    return [[_respelt(account, changes) for account in accounts] for accounts, _ in files]


def _codes(account: Account) -> tuple[str, ...]:
    return account.series.condition, account.series.region, *account.series.strata


def _respelt(account: Account, changes: Sequence[Mapping[str, str]]) -> Account:
    condition, region, *strata = (each.get(code, code) for each, code in zip(changes, _codes(account), strict=True))
    return Account(SeriesKey(condition, region, tuple(strata)), account.source)


def _changes(field: str, files: Sequence[Rows], place: int, named: set[str]) -> dict[str, str]:
    groups: dict[str, list[str]] = {}
    for code in sorted({_codes(account)[place] for accounts, _ in files for account in accounts} - named):
        groups.setdefault(folded(code), []).append(code)
    preferred = by_folded(named)
    rows = _rows_by_code(files, place) if any(len(codes) > 1 for codes in groups.values()) else Counter()
    changes: dict[str, str] = {}
    for key, codes in groups.items():
        chosen = preferred.get(key) or max(codes, key=rows.__getitem__)
        changes |= {code: chosen for code in codes if code != chosen}
    if said := [f"{quote(code)} as {quote(chosen)}" for code, chosen in changes.items() if chosen != UNKNOWN]:
        more = f", and {len(said) - _SHOWN:,} more" if len(said) > _SHOWN else ""
        warn(f"{field} is spelt in more than one way. Counted {', '.join(said[:_SHOWN])}{more}.")
    return changes


def _rows_by_code(files: Sequence[Rows], place: int) -> Counter[str]:
    rows: Counter[str] = Counter()
    for accounts, batches in files:
        sizes = np.zeros(len(accounts), dtype=np.int64)
        for stored in batches:
            sizes += np.bincount(stored.load()["account"].to_numpy(), minlength=len(accounts))
        for account, size in zip(accounts, sizes.tolist(), strict=True):
            rows[_codes(account)[place]] += size
    return rows
