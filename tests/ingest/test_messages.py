"""A message is either decoded into a report that can be counted, or rejected with the reason."""

import datetime as dt
import json
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.messages import ReportDecoder
from stream_detect.store.ledger.counts import pack_rows
from stream_detect.store.ledger.series_ids import SeriesSourceIds
from tests.support.deployment import report

SETTINGS = build_settings({"calendar": {"timezone": "Europe/Berlin"}, "series": {"strata": ["sex"]}}, Path())
TODAY = dt.date(2024, 3, 13).toordinal()
VALID = report(1, "2024-03-04", region="01001", strata={"sex": "f"}, report_date="2024-03-05T10:00:00Z", count=2)

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()) | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["sex", "x"]), inner, max_size=2),
    max_leaves=3,
)
FIELDS = [*json.loads(VALID), "source", "revision"]


def damaged(pos, damage):
    return VALID[:pos] + damage + VALID[pos + 1 :]


def changed(fields):
    return json.dumps(json.loads(VALID) | fields).encode()


MESSAGES = (
    st.binary()
    | st.builds(damaged, st.integers(0, len(VALID)), st.binary(max_size=4))
    | st.dictionaries(st.sampled_from(FIELDS), ANY_JSON, max_size=2).map(changed)
)


AWKWARD_VALUES = [
    *(None, True, 0, -1, -2, 2**31, 2**63, 10**30, 0.5, -0.0, 1e308, float("nan"), float("inf")),
    *("", " ", "*", "-2", "\0", "\ud800", "\U0001f9a0" * 300),
    *("0001-01-01", "0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00", "2024-02-30", "2024-03-14"),
    *([], [[]], {}, {"sex": []}, {"sex": "*"}, {"sex": "\ud800"}, {"x": {"x": None}}),
]


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(MESSAGES)
def test_any_bytes_are_either_rejected_with_a_reason_or_fit_to_count_and_harm_no_neighbour(value):
    assert_rejected_or_fit_to_count(value)


def test_every_awkward_value_and_every_damaged_byte_is_either_rejected_or_fit_to_count():
    for field, value in product(FIELDS, AWKWARD_VALUES):
        assert_rejected_or_fit_to_count(changed({field: value}))
    for pos, damage in product(range(len(VALID)), (b"", b"\xff", b'"', b"9", b"\\")):
        assert_rejected_or_fit_to_count(damaged(pos, damage))


def assert_rejected_or_fit_to_count(value):
    decoder = ReportDecoder(SETTINGS)
    decoded, rejections = decoder.decode([VALID, value, VALID], TODAY)
    rows = pack_rows(decoded, SeriesSourceIds(decoder.series_sources), {}).table
    assert sorted([*decoded.message, *rejections]) == [0, 1, 2]
    assert all(pos == 1 and 0 < len(error.detail.encode()) < 1000 for pos, error in rejections.items())
    assert rows["cases"][[0, -1]].tolist() == [2, 2]
    for row in rows:
        assert 0 < row["period"] <= row["bucket"] <= SETTINGS.calendar.period_of(TODAY)
        assert row["cases"] >= -1
        assert 0 <= row["series_source"] < len(decoder.series_sources)


@pytest.mark.parametrize(
    ("value", "reason", "detail"),
    [
        (b"[1]", "invalid_field", "object"),
        (b'{"x":' + b"[" * 100_000, "not_json", "recursion"),
        (b'{"id": "1", "date": "2024-03-04"}', "invalid_field", "condition"),
        (report("x" * 257, "2024-03-04"), "invalid_field", "id"),
        (report(1, "2024-03-04", region="x" * 201), "invalid_field", "region"),
        (report(1, "2024-03-04", region=1001), "invalid_field", "region"),
        (report(1, "2024-03-04", region="*"), "invalid_field", "reserved"),
        (report(1, "2024-03-04", region="a\0b"), "invalid_field", "control character"),
        (report(1, "2024-03-04", count=10**9 + 1), "invalid_field", "count"),
        (report(1, "2024-03-04", count=1.5), "invalid_field", "count"),
        (report(1, "2024-03-04", strata={str(n): "" for n in range(33)}), "invalid_field", "strata"),
        (report(1, "2024-03-04", strata={"sex": 1}), "invalid_field", "strata.sex"),
        (report(1, "04.03.2024"), "invalid_date", "'04.03.2024'"),
        (report(1, "0024-03-04"), "invalid_date", "before 1900"),
        (report(1, "2024-03-04", report_date="2024-03-13T23:30:00Z"), "future_date", "report_date"),
        (report(1, "2024-03-04", note="x" * 2**18), "too_large", "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_rejection_names_the_cause(value, reason, detail):
    decoded, rejections = ReportDecoder(SETTINGS).decode([value], TODAY)
    assert (len(decoded.id), rejections[0].reason) == (0, reason)
    assert detail in rejections[0].detail


def test_reports_and_rejections_keep_their_positions_in_a_long_batch():
    bad = [0, 999, 1000, 2499]
    values = [b"{" if pos in bad else report(pos, "2024-03-04", count=pos) for pos in range(2500)]
    decoded, rejections = ReportDecoder(SETTINGS).decode(values, TODAY)
    assert list(rejections) == bad
    assert decoded.message.tolist() == decoded.cases.tolist() == [pos for pos in range(2500) if pos not in bad]


def test_a_timestamp_is_read_in_the_monitors_time_zone_and_what_is_missing_is_unknown():
    decoder = ReportDecoder(SETTINGS)
    decoded, _ = decoder.decode(
        [
            b"\xef\xbb\xbf"
            + report(1, "2024-03-03T23:30:00Z", count=None, region=" ", revision=None, strata={"age": 34})
        ],
        TODAY,
    )
    assert (SETTINGS.calendar.label(int(decoded.period[0])), decoded.cases[0]) == ("2024-W10", -1)
    assert json.loads(decoder.series_sources[decoded.series_source[0]]) == [
        ["measles", "unknown", ["unknown"]],
        "unknown",
    ]
