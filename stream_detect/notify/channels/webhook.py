"""The channel `webhook`, which posts each message as JSON, signed as the Standard Webhooks specification says."""

import base64
import datetime as dt
import hmac

import msgspec

from stream_detect.model.responses.message import Message
from stream_detect.notify.channels.http import post_json

_MIN_KEY_BYTES = 16


class Webhook:
    """Posts messages to one URL. The receiver has the same key, and uses it to check who sent them."""

    def __init__(self, url: str, key: bytes) -> None:
        self._url = url
        self._key = key

    async def send(self, message: Message, now: dt.datetime) -> None:
        body, timestamp = msgspec.json.encode(message), int(now.timestamp())
        headers = {
            "webhook-id": message.id,
            "webhook-timestamp": str(timestamp),
            "webhook-signature": signature(self._key, message.id, timestamp, body),
        }
        await post_json(self._url, body, headers, now)


def signing_key(secret: str) -> bytes:
    """Return the key in a secret, which is either text or `whsec_` and base64. Raise ValueError if it is unusable."""
    try:
        encoded = secret.removeprefix("whsec_")
        key = secret.encode() if encoded == secret else base64.b64decode(encoded, validate=True)
    except ValueError:
        raise ValueError("is neither text nor 'whsec_' followed by base64") from None
    if len(key) < _MIN_KEY_BYTES:
        raise ValueError(f"must have at least {_MIN_KEY_BYTES} bytes")
    return key


def signature(key: bytes, message_id: str, timestamp: int, body: bytes) -> str:
    """Return the value of the header `webhook-signature`."""
    signed = f"{message_id}.{timestamp}.".encode() + body
    return f"v1,{base64.b64encode(hmac.digest(key, signed, 'sha256')).decode()}"
