"""Store the named tokens with which people sign in to the review app.

Redis holds only the SHA-256 hash of each token. A token is 256 random bits, so its hash needs no salt.
"""

import datetime as dt
import hashlib
import secrets

import msgspec
from msgspec import Struct, structs

from stream_detect.model.episode import MAX_NAME_LENGTH
from stream_detect.model.errors import InputError, nearest, quote
from stream_detect.model.responses.people import Role, is_valid_name
from stream_detect.store.database import Database

_PREFIX = "sdt_"


class NamedToken(Struct, frozen=True):
    """What is known of one token. It is kept after it has been revoked, to show who had access and when."""

    name: str
    role: Role
    created: dt.datetime
    revoked: dt.datetime | None = None


async def add_token(database: Database, name: str, role: Role) -> str:
    """Make a token for the person or program with this name, and return it. It cannot be read again later."""
    if not is_valid_name(name):
        raise InputError(f"{quote(name)} must be 1 to {MAX_NAME_LENGTH} printable characters, with no space at an end")
    if any(each.name == name and not each.revoked for each in await read_tokens(database)):
        raise InputError(f"{quote(name)} already has a token; revoke that one first")
    token = _PREFIX + secrets.token_hex(32)
    record = NamedToken(name, role, dt.datetime.now(dt.UTC))
    await database.client.hset(database.key("tokens"), _hash(token), msgspec.json.encode(record))
    return token


async def revoke_token(database: Database, name: str) -> None:
    """Revoke the token with this name. Revoking it again changes nothing."""
    stored = await _read_by_hash(database)
    if name not in (names := sorted({each.name for each in stored.values()})):
        raise InputError(f"no token has the name {quote(name)}; {nearest(name, names) if names else 'there is none'}")
    for token_hash, record in stored.items():
        if record.name == name and not record.revoked:
            revoked = structs.replace(record, revoked=dt.datetime.now(dt.UTC))
            await database.client.hset(database.key("tokens"), token_hash, msgspec.json.encode(revoked))


async def find_token(database: Database, token: str) -> NamedToken | None:
    """Return the record of a token, even if it is revoked, or None if this monitor never had it."""
    stored = await database.client.hget(database.key("tokens"), _hash(token)) if token.startswith(_PREFIX) else None
    return msgspec.json.decode(stored, type=NamedToken) if stored else None


async def read_tokens(database: Database) -> list[NamedToken]:
    """Return all tokens in order of name, including the revoked ones."""
    return sorted((await _read_by_hash(database)).values(), key=lambda each: (each.name, each.created))


async def _read_by_hash(database: Database) -> dict[bytes, NamedToken]:
    stored = await database.client.hgetall(database.key("tokens"))
    return {token_hash: msgspec.json.decode(record, type=NamedToken) for token_hash, record in stored.items()}


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
