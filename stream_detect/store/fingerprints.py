"""Decide whether the state in Redis still fits the settings.

The *layout* is the settings that decide which bucket and series a report goes to. It can never change in a monitor. A
*fingerprint* is a hash of settings. When a detector's fingerprint changes, its state is rebuilt from the ledger.
"""

import hashlib
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import InputError, ServiceError, quote
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import FORMAT

_CALENDAR = ("period", "weeks", "timezone", "wait_days", "count_on")

# Raise this number when a method's state changes its meaning. Detectors then warm up from the ledger.
_STATE_VERSION = 2


def layout(settings: ResolvedSettings) -> str:
    """Return, as JSON, the settings that decide where each entry is stored."""
    values = {f"calendar.{name}": getattr(settings.calendar, name) for name in _CALENDAR}
    return msgspec.json.encode(values | {"series.strata": settings.strata}).decode()


def stored_calendar(meta: Mapping[str, str]) -> Calendar:
    return msgspec.json.decode(meta["calendar"], type=Calendar)


def stored_strata(meta: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(meta["layout"])["series.strata"])


def check_format(meta: Mapping[str, str]) -> None:
    """Raise `ServiceError` if a newer release wrote the state."""
    if int(meta.get("format", FORMAT)) > FORMAT:
        raise ServiceError(
            f"Redis holds state of format {meta['format']}, written by a newer release; "
            f"this one reads format {FORMAT}. Upgrade Stream Detect."
        )


def layout_difference(meta: Mapping[str, str], settings: ResolvedSettings, only: Collection[str] = ()) -> str | None:
    """Describe the first setting that differs from the stored layout. `only` limits the keys that are compared."""
    ours = msgspec.json.decode(layout(settings))
    for name, stored in msgspec.json.decode(meta.get("layout", "{}")).items():
        if ours[name] != stored and (not only or name in only):
            return f"{name} is {quote(ours[name])}, but the counts in Redis were made with {quote(stored)}"
    return None


def check_layout(meta: Mapping[str, str], settings: ResolvedSettings) -> None:
    """Raise `InputError` if these settings would count reports differently from the stored ledger."""
    if difference := layout_difference(meta, settings):
        raise InputError(
            f"{difference}. "
            "Give this command the monitor's settings with --config. To change them, rebuild: start a worker under a "
            "new STREAM_DETECT_PREFIX and `load` the history."
        )


def detector_fingerprint(
    options: DetectorSettings, settings: ResolvedSettings, backfills: Mapping[int, list[str]]
) -> str:
    """Return a hash of everything but the reports that a detector's state depends on."""
    return _digest([_STATE_VERSION, options, _shared_settings(settings), sorted(backfills.items())])


def shared_state_fingerprint(name: str, settings: ResolvedSettings, backfills: Mapping[int, list[str]]) -> str:
    """Return the same for a state that all detectors share, which is that of the levels or of the local rises."""
    content = [settings.detector, _shared_settings(settings), settings.positions, sorted(backfills.items())]
    return _digest([_STATE_VERSION, name, *content])


def settings_fingerprint(settings: ResolvedSettings) -> str:
    """Return a hash that is equal for workers that would write the same things, wherever their files are."""
    stream = settings.stream
    limits = [stream.max_series, stream.id_horizon_days, stream.keep_ids, stream.history_years]
    content = [settings.detector, _shared_settings(settings), limits, settings.episodes, settings.positions]
    if any(options.needs_map for options in settings.detector):
        content.append(sorted((place, sorted(each.items())) for place, each in settings.censuses.items()))
    return _digest(content)


def _shared_settings(settings: ResolvedSettings) -> list[Any]:
    population = sorted((place, sorted(census.items())) for place, census in settings.population.given.items())
    return [settings.calendar, settings.strata, settings.series.since, settings.regions, population]


def _digest(content: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(content, order="deterministic"), digest_size=12).hexdigest()
