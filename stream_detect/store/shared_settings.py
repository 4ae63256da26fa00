"""Keep the settings that are in force in Redis, so that every process can follow them whatever file it was given.

A worker that was started with other settings runs with these until all workers have been restarted. `serve` and
`status` always use them. Only what `settings_fingerprint` covers is stored, and so no route or address.
"""

import datetime as dt
from typing import Any

import msgspec
from msgspec import Raw, Struct, msgpack, structs

from stream_detect.methods.registry import DEFAULT_DETECTORS, find_options
from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import EpisodeSettings
from stream_detect.model.errors import InputError
from stream_detect.model.geography import Census, Place, Population, Position, Region
from stream_detect.model.settings.monitor import DetectorSettings, StreamSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.fingerprints import settings_fingerprint


class _Detector(Struct):
    method: str
    is_default: bool  # A default detector may have a class of options of its own.
    options: Raw


class _Stored(Struct):
    calendar: Calendar
    strata: tuple[str, ...]
    since: dict[str, dt.date]
    episodes: EpisodeSettings
    stream: StreamSettings
    detectors: list[_Detector]
    regions: dict[str, Region]
    population: dict[Place, Census]
    positions: dict[str, Position]
    censuses: dict[Place, Census]


def pack_settings(settings: ResolvedSettings) -> bytes:
    """Return the settings in the form in which they are stored."""
    detectors = [
        _Detector(str(each.__struct_config__.tag), type(each) in DEFAULT_DETECTORS, Raw(msgpack.encode(_given(each))))
        for each in settings.detector
    ]
    stored = _Stored(
        settings.calendar,
        settings.strata,
        settings.series.since,
        _given(settings.episodes),
        _given(settings.stream),
        detectors,
        dict(settings.regions),
        dict(settings.population.given),
        dict(settings.positions),
        dict(settings.censuses),
    )
    return msgpack.encode(stored)


def _given(table: Struct) -> Any:
    """Return a table without its defaults. A default of 365 would come back as 365.0, and change the fingerprint."""
    values = ((field, getattr(table, field.name)) for field in structs.fields(table))
    return {field.encode_name: value for field, value in values if value is not field.default}


async def read_shared_settings(database: Database, own: ResolvedSettings) -> ResolvedSettings | None:
    """Return a process's `own` settings with those that are in force put in.

    Return None if Redis holds none, or if this process cannot run them exactly. That is so if another release stored
    them, or if they name a method that is not installed here.
    """
    pipeline = database.client.pipeline(transaction=True)
    pipeline.hget(database.key("meta"), "settings").hget(database.key("settings"), "content")
    fingerprint, content = await pipeline.execute()
    if fingerprint == settings_fingerprint(own).encode():
        return own
    try:
        shared = _put_in(own, msgpack.decode(content or b"", type=_Stored))
    except (msgspec.DecodeError, InputError, ValueError):
        return None
    return shared if settings_fingerprint(shared).encode() == fingerprint else None


def _put_in(own: ResolvedSettings, stored: _Stored) -> ResolvedSettings:
    timing = {"settle_seconds": own.stream.settle_seconds, "takeover_seconds": own.stream.takeover_seconds}
    return structs.replace(
        own,
        calendar=stored.calendar,
        series=structs.replace(own.series, strata=stored.strata, since=stored.since),
        episodes=stored.episodes,
        stream=structs.replace(stored.stream, **timing),
        detector=tuple(map(_options, stored.detectors)),
        regions=stored.regions,
        population=Population(stored.population, stored.regions),
        positions=stored.positions or own.positions,
        censuses=stored.censuses,
    )


def _options(stored: _Detector) -> DetectorSettings:
    defaults = [kind for kind in DEFAULT_DETECTORS if stored.is_default and kind.__struct_config__.tag == stored.method]
    return msgpack.decode(stored.options, type=defaults[0] if defaults else find_options(stored.method))
