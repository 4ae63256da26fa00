import datetime as dt
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.messages import ReportDecoder
from stream_detect.store.counts import pack_rows
from stream_detect.store.series_ids import SeriesSourceIds
from tests.support.deployment import report

SETTINGS = build_settings({"calendar": {"timezone": "Europe/Berlin"}, "series": {"strata": ["sex"]}}, Path())
TODAY = dt.date(2024, 3, 13).toordinal()
VALID = report(1, "2024-03-04", region="01001", strata={"sex": "f"}, report_date="2024-03-05T10:00:00Z", count=2)

ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()) | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["sex", "x"]), inner, max_size=2),
    max_leaves=3,
)
FIELDS = st.sampled_from([*json.loads(VALID), "source", "revision"])
MESSAGES = (
    st.binary()
    | st.tuples(st.integers(0, len(VALID)), st.binary(max_size=4)).map(
        lambda cut: VALID[: cut[0]] + cut[1] + VALID[cut[0] + 1 :]
    )
    | st.dictionaries(FIELDS, ANY_JSON, max_size=2).map(lambda change: json.dumps(json.loads(VALID) | change).encode())
)


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(MESSAGES)
def test_any_bytes_are_either_rejected_with_a_reason_or_fit_to_count_and_harm_no_neighbour(value):
    decoder = ReportDecoder(SETTINGS)
    placed, faults = decoder.decode([VALID, value, VALID], TODAY)
    rows = pack_rows(placed, SeriesSourceIds(decoder.series_sources), {}).table
    assert sorted([*placed.message, *faults]) == [0, 1, 2]
    assert all(place == 1 and 0 < len(fault.detail.encode()) < 1000 for place, fault in faults.items())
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
    placed, faults = ReportDecoder(SETTINGS).decode([value], TODAY)
    assert (len(placed.id), faults[0].reason) == (0, reason)
    assert detail in faults[0].detail


def test_a_timestamp_is_read_in_the_monitors_time_zone_and_what_is_missing_is_unknown():
    decoder = ReportDecoder(SETTINGS)
    placed, _ = decoder.decode(
        [
            b"\xef\xbb\xbf"
            + report(1, "2024-03-03T23:30:00Z", count=None, region=" ", revision=None, strata={"age": 34})
        ],
        TODAY,
    )
    assert (SETTINGS.calendar.label(int(placed.period[0])), placed.cases[0]) == ("2024-W10", -1)
    assert json.loads(decoder.series_sources[placed.series_source[0]]) == [
        ["measles", "unknown", ["unknown"]],
        "unknown",
    ]
