"""Visit numbers as keyed hashes, which cannot be checked against a guess by anyone who lacks the key."""

import hmac
import os
import secrets
from collections.abc import Mapping

import msgspec

from stream_detect.model.errors import InputError

KEY_VARIABLE = "STREAM_DETECT_VISIT_KEY"
SHORTEST_SECRET = 16

_PASSING_KEY = secrets.token_bytes(32)


def read_visit_key(variables: Mapping[str, str] = os.environ, *, publishing: bool = True) -> bytes:
    """Ids that are published need the same key every time. Others, as in `detect`, get one for this process."""
    if not publishing:
        return _PASSING_KEY
    if len(key := variables.get(KEY_VARIABLE, "").strip()) < SHORTEST_SECRET:
        raise InputError(
            f"{KEY_VARIABLE} must hold a secret of at least {SHORTEST_SECRET} characters, with which visit numbers "
            "are hashed. Make one with `openssl rand -hex 32`, give it to every listener and sender, and keep it: "
            "under another key, the same visit counts again."
        )
    return key.encode(errors="surrogateescape")


def visit_id(key: bytes, facility: str, number: str) -> str:
    return "visit-" + hmac.digest(key, msgspec.json.encode([facility, number]), "sha256")[:16].hex()
