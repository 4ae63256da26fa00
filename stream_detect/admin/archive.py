"""Write a monitor's whole state to one file and read it back, for `export` and `import`.

docs/storage.md describes the file.
"""

import gzip
import re
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from stream_detect.model.errors import InputError, ServiceError
from stream_detect.store.database import FORMAT, Database
from stream_detect.store.ledger.period_buckets import buckets_with_entries
from stream_detect.store.overview import read_overview
from stream_detect.store.shards import read_sharding

MAX_LINE_BYTES = 2**29

# These are the keys that are exported, by their type. In a "sorted set" each member is its own score.
_KINDS = {
    "hash": r"meta|offsets|progress|totals|ids|account_numbers|folded|history|closes|episodes|editions|rankings"
    r"|forwarding|folded_delays|sources|settings|tokens|state:\d+|early:\d+|verdicts:\d+",
    "list": r"accounts|page:\d+|delays:\d+|mutes:\d+",
    "set": r"closed_by_clock|backfills|differing_ids|inventory|open_episodes:\d+|patient-[0-9a-f]+",
    "sorted set": r"pages",
    "scored set": r"past_episodes",
    "stream": r"outbox:\d+",
}
_BY_SHARD = ("state", "outbox", "open_episodes", "mutes", "early", "verdicts")
_ITEMS_A_LINE = 1000
_ATTEMPTS = 3


class _Header(Struct):
    content: Literal["stream-detect state"]
    format: int


class _KeyItems(Struct, tag="part", tag_field="line", omit_defaults=True):
    """One line of the file, which holds some of the items of one key."""

    key: str
    items: list[bytes]  # For a hash, a stream or a scored set, these are pairs laid end to end.
    seconds_left: int = 0  # If the key expires, it does so after this time.


class _End(Struct, tag="end", tag_field="line"):
    parts: int


async def export_state(database: Database, path: Path) -> None:
    """Write the state to a file. An earlier file is replaced only once the new one is complete."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        for _ in range(_ATTEMPTS):
            if not (before := (await read_overview(database)).meta):
                raise ServiceError("Redis holds no monitor under this prefix, so there is nothing to export")
            draft.touch(mode=0o600)
            with gzip.open(draft, "wb", compresslevel=1) as file:
                file.write(_line(_Header("stream-detect state", int(before["format"]))))
                parts = 0
                async for part in _read_parts(database):
                    file.write(_line(part))
                    parts += 1
                file.write(_line(_End(parts)))
            if (await read_overview(database)).meta == before:
                draft.replace(path)
                return
        raise ServiceError("the state kept changing while it was read; stop the workers, and export again")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


async def import_state(database: Database, path: Path) -> None:
    """Read a file into a prefix that holds no monitor. The whole file is checked before the first write."""
    meta = [item for part in _parts_in(path) if part.key == "meta" for item in part.items]
    if not meta:
        raise InputError(f"{path}: is damaged: it has no key 'meta'")
    client, marker = database.client, database.key("importing")
    # Workers refuse to start while the marker stands, and without `meta` no script writes.
    await client.set(marker, 1)
    if await client.exists(database.key("meta")):
        await client.delete(marker)
        raise ServiceError("Redis already holds a monitor under this prefix; import under a new STREAM_DETECT_PREFIX")
    async for key in client.scan_iter(match=database.key("*"), count=1000):
        if key.decode() != marker:  # The key was left by an import that failed.
            await client.unlink(key)
    for part in _parts_in(path):
        if part.key != "meta":
            await _write_part(client, database.key(part.key), _kind(part.key), part.items)
            if part.seconds_left > 0:
                await client.expire(database.key(part.key), part.seconds_left)
    last = client.pipeline(transaction=True)
    await last.hset(database.key("meta"), items=meta).delete(marker).execute()


def _line(record: Struct) -> bytes:
    return msgspec.json.encode(record) + b"\n"


def _kind(key: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, key, re.ASCII)), None)


async def _read_parts(database: Database) -> AsyncIterator[_KeyItems]:
    fixed = [name for pattern in _KINDS.values() for name in pattern.split("|") if name.isidentifier()]
    shards = [f"{name}:{shard}" for name in _BY_SHARD for shard in (await read_sharding(database)).shards]
    buckets = [f"{name}:{bucket}" for bucket in await buckets_with_entries(database) for name in ("page", "delays")]
    for key in [*fixed, *shards, *buckets]:
        async for items in _read_key(database.client, database.key(key), _kind(key)):
            if items:
                yield _KeyItems(key, items)
    # Without patients' laboratory results, their repeated tests would count as new cases.
    async for name in database.client.scan_iter(match=database.key("patient-*"), count=1000):
        members, seconds = await database.client.pipeline(transaction=True).smembers(name).ttl(name).execute()
        if members:
            yield _KeyItems(name.decode().removeprefix(database.key("")), sorted(members), max(seconds, 1))


async def _read_key(client: Any, key: str, kind: str | None) -> AsyncIterator[list[bytes]]:
    if kind == "hash":
        cursor, large_values = None, key.endswith(("folded", "folded_delays"))
        while cursor != 0:
            cursor, found = await client.hscan(key, cursor or 0, count=10 if large_values else _ITEMS_A_LINE)
            yield _flat(found.items())
    elif kind == "list":
        for begin in range(0, await client.llen(key), _ITEMS_A_LINE):
            yield await client.lrange(key, begin, begin + _ITEMS_A_LINE - 1)
    elif kind == "stream":
        yield _flat((fields[b"id"], fields[b"alarm"]) for _, fields in await client.xrange(key))
    elif kind == "scored set":
        yield _flat((member, b"%d" % score) for member, score in await client.zrange(key, 0, -1, withscores=True))
    else:
        yield sorted(await (client.smembers(key) if kind == "set" else client.zrange(key, 0, -1)))


def _flat(pairs: Iterable[tuple[bytes, bytes]]) -> list[bytes]:
    return [item for pair in pairs for item in pair]


async def _write_part(client: Any, key: str, kind: str | None, items: list[bytes]) -> None:
    if kind == "hash":
        await client.hset(key, items=items)
    elif kind == "list":
        await client.rpush(key, *items)
    elif kind == "set":
        await client.sadd(key, *items)
    elif kind == "sorted set":
        await client.zadd(key, {item: int(item) for item in items})
    elif kind == "scored set":
        await client.zadd(key, dict(zip(items[::2], map(int, items[1::2]), strict=True)))
    else:
        for alarm_id, alarm in zip(items[::2], items[1::2], strict=True):
            await client.xadd(key, {"id": alarm_id, "alarm": alarm})


def _parts_in(path: Path) -> Iterator[_KeyItems]:
    """Yield the parts of a file, and raise `InputError` at the first sign of damage."""
    lines = _lines_in(path)
    header = _decode(next(lines, b""), _Header, f"{path}: is not a file that `stream-detect export` wrote")
    if header.format > FORMAT:
        raise InputError(f"{path}: has format {header.format}, and this release reads {FORMAT}. Upgrade Stream Detect.")
    for parts, line in enumerate(lines):
        damaged = f"{path}, line {parts + 2}: is damaged"
        record: _KeyItems | _End = _decode(line, _KeyItems | _End, damaged)
        if isinstance(record, _End):
            if record.parts != parts or next(lines, None) is not None:
                raise InputError(f"{damaged}: lines were added or removed")
            return
        kind, items = _kind(record.key), record.items
        unpaired = kind in ("hash", "stream", "scored set") and len(items) % 2
        numbers = items if kind == "sorted set" else items[1::2] if kind == "scored set" else []
        if not kind or not items or unpaired or not all(map(bytes.isdigit, numbers)):
            raise InputError(damaged)
        yield record
    raise InputError(f"{path}: is cut short")


def _decode(line: bytes, kind: Any, complaint: str) -> Any:
    try:
        return msgspec.json.decode(line.removeprefix(b"\xef\xbb\xbf"), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise InputError(complaint) from None


def _lines_in(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            limit = 1000  # The header is short, so a wrong file is refused at once.
            while line := file.readline(limit):
                if line.strip():
                    yield line
                    limit = MAX_LINE_BYTES
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
