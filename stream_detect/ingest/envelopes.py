"""Read a report that a Kafka tool has wrapped: in the Schema Registry's header, or in Kafka Connect's envelope."""

import codecs
import datetime as dt
from typing import Any

import msgspec
from msgspec import Struct

from stream_detect.model.report import Report

_HEADER_BYTES = 5  # The Schema Registry's serializers write a zero byte and the schema's id before the content.
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
# Connect and Debezium write a date as a number of these units since 1970, and name its type in the schema.
_DAY, _MILLISECOND = dt.timedelta(days=1), dt.timedelta(milliseconds=1)
_DATE_UNITS = {
    "org.apache.kafka.connect.data.Date": _DAY,
    "org.apache.kafka.connect.data.Timestamp": _MILLISECOND,
    "io.debezium.time.Date": _DAY,
}


class _Field(Struct):
    field: str = ""
    name: str | None = None


class _Schema(Struct):
    fields: list[_Field] = []


class _Envelope(Struct, forbid_unknown_fields=True):
    schema: _Schema | None
    payload: Any


# Decoding is not strict, so that a count of 3.0, as pandas and R write it, is 3.
decode_bare_report = msgspec.json.Decoder(Report, strict=False).decode
_decode_envelope = msgspec.json.Decoder(_Envelope).decode


def decode_report(value: bytes) -> Report:
    """Return the report in a message, however it is wrapped, or raise msgspec's error that names the fault.

    >>> decode_report(b'\\0\\0\\0\\0\\7{"id": "1", "condition": "flu", "date": "2024-01-02"}').condition
    'flu'
    """
    if value.startswith(b"\0"):
        value = value[_HEADER_BYTES:]
        if not value.lstrip().startswith(b"{"):
            raise msgspec.DecodeError("the Schema Registry's header is not followed by JSON; is it Avro or Protobuf?")
    value = value.removeprefix(codecs.BOM_UTF8)
    try:
        return decode_bare_report(value)
    except msgspec.ValidationError as error:
        try:
            envelope = _decode_envelope(value)
        except msgspec.DecodeError:
            raise error from None
    return msgspec.convert(_with_iso_dates(envelope), Report, strict=False)


def _with_iso_dates(envelope: _Envelope) -> Any:
    payload = envelope.payload
    for each in envelope.schema.fields if envelope.schema and isinstance(payload, dict) else ():
        unit = _DATE_UNITS.get(each.name or "")
        if unit and each.field in ("date", "report_date") and type(number := payload.get(each.field)) is int:
            try:
                moment = _EPOCH + number * unit
            except OverflowError:
                raise msgspec.ValidationError(f"{each.field} is too large a number for a date") from None
            payload[each.field] = (moment.date() if unit == _DAY else moment).isoformat()
    return payload
