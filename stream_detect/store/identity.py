"""What stored state depends on: the ledger on its layout, and a detector's state on its fingerprint."""

import hashlib
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, ServiceError, quote
from stream_detect.model.settings import DetectorSettings
from stream_detect.model.setup import Setup
from stream_detect.store.database import FORMAT

_CALENDAR = ("period", "weeks", "timezone", "wait_days", "count_on")

# Raise it when a method's state changes its meaning. Detectors then warm up from the ledger.
_STATE_VERSION = 1


def layout(setup: Setup) -> str:
    """The settings that decided where each stored entry went."""
    values = {f"calendar.{name}": getattr(setup.calendar, name) for name in _CALENDAR}
    return msgspec.json.encode(values | {"series.strata": setup.strata}).decode()


def stored_calendar(meta: Mapping[str, str]) -> Calendar:
    return msgspec.json.decode(meta["calendar"], type=Calendar)


def stored_strata(meta: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(meta["layout"])["series.strata"])


def check_format(meta: Mapping[str, str]) -> None:
    if int(meta.get("format", FORMAT)) > FORMAT:
        raise ServiceError(
            f"Redis holds state of format {meta['format']}, written by a newer release; "
            f"this one reads format {FORMAT}. Upgrade Stream Detect."
        )


def layout_difference(meta: Mapping[str, str], setup: Setup, only: Collection[str] = ()) -> str | None:
    ours = msgspec.json.decode(layout(setup))
    for name, stored in msgspec.json.decode(meta.get("layout", "{}")).items():
        if ours[name] != stored and (not only or name in only):
            return f"{name} is {quote(ours[name])}, but the counts in Redis were made with {quote(stored)}"
    return None


def check_layout(meta: Mapping[str, str], setup: Setup) -> None:
    if difference := layout_difference(meta, setup):
        raise InputError(
            f"{difference}. "
            "Give this command the monitor's settings with --config. To change them, rebuild: start a worker under a "
            "new STREAM_DETECT_PREFIX and `load` the history."
        )


def detector_fingerprint(options: DetectorSettings, setup: Setup, backfills: Mapping[int, list[str]]) -> str:
    return _digest([_STATE_VERSION, options, _surroundings(setup), sorted(backfills.items())])


def settings_fingerprint(setup: Setup) -> str:
    """Equal for workers that would write the same things, wherever their files are."""
    stream = setup.settings.stream
    limits = [stream.max_series, stream.id_horizon_days, stream.keep_ids, stream.history_years]
    return _digest([setup.settings.detector, _surroundings(setup), limits, setup.settings.episodes])


def _surroundings(setup: Setup) -> list[Any]:
    people = sorted((place, sorted(census.items())) for place, census in setup.population.given.items())
    return [setup.calendar, setup.strata, setup.settings.series.since, setup.regions, people]


def _digest(content: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(content, order="deterministic"), digest_size=12).hexdigest()
