"""Replace the numbers of visits and patients with keyed hashes. Nobody without the key can check a guess."""

import hmac
import secrets

import msgspec

from stream_detect.config.environment import Variables, read_secret

KEY_VARIABLE = "STREAM_DETECT_VISIT_KEY"

_TEMPORARY_KEY = secrets.token_bytes(32)


def read_visit_key(variables: Variables = None, *, publishing: bool = True) -> bytes:
    """Return the key with which visit numbers are hashed.

    Ids that are published to Kafka must be the same in every run, so their key comes from the environment. Ids that
    stay in this process, as in `detect`, use a random key, so that the user need not set one.
    """
    if not publishing:
        return _TEMPORARY_KEY
    requirement = (
        "a secret of at least 16 characters, with which visit numbers are hashed. Give it to every listener and "
        "sender, and keep it: under another key, the same visit counts again"
    )
    return read_secret(KEY_VARIABLE, variables, r".{16,}", requirement).encode(errors="surrogateescape")


def visit_id(key: bytes, facility: str, number: str) -> str:
    """Return the id of a visit, which is 128 bits of the HMAC-SHA-256 of its facility and its visit number."""
    return "visit-" + keyed_hash(key, facility, number)


def keyed_hash(key: bytes, *parts: str) -> str:
    """Return 128 bits of the HMAC-SHA-256 of the parts, as hexadecimal text."""
    return hmac.digest(key, msgspec.json.encode(parts), "sha256")[:16].hex()
