"""Test the parts of the listener that need no Kafka or Redis: frames, ACKs, request bodies and addresses."""

import datetime as dt
import json
import re
from pathlib import Path

import hl7
import msgspec
import pytest

from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.hl7.segments import MAX_HL7_BYTES, MessageError
from stream_detect.listen.acknowledgements import acknowledgement
from stream_detect.listen.http_body import MAX_REPORTS, BodyError, TooLargeError, read_post
from stream_detect.listen.metrics import ListenerMetrics
from stream_detect.listen.mllp_frames import FrameReader, framed
from stream_detect.listen.servers import read_servers
from stream_detect.model.errors import InputError
from tests.support.deployment import ROOT
from tests.support.hl7_messages import adt

NOW = dt.datetime(2024, 3, 10, tzinfo=dt.UTC)
SECRET = "0123456789abcdef"
TWO_REPORTS = [{"id": "a", "condition": "mumps", "date": "2024-03-05", "region": "Köln"}] * 2
LINES = "\n".join(json.dumps(each, ensure_ascii=False) for each in TWO_REPORTS)


def post(body):
    return read_post(body, build_settings({"series": {"strata": ["sex"]}}, Path()), NOW.toordinal())


@pytest.mark.parametrize("size", [1, 2, 3, 7, 1000])
def test_frames_are_the_same_however_the_stream_is_cut(size):
    stream = b"\r\n\x0bMSH|1\x1c\r\n\0\x0bMSH|gave up\x0bMSH|2\x0bline\x1c\x0bMSH|3\r\x1c\r"
    frames = FrameReader()
    found = [message for begin in range(0, len(stream), size) for message in frames.feed(stream[begin : begin + size])]
    assert found == [b"MSH|1", b"MSH|2\x0bline", b"MSH|3\r"]
    assert not frames.inside_frame
    assert not frames.saw_non_mllp


def test_a_long_frame_is_given_once_before_it_ends_and_the_next_is_read():
    frames = FrameReader()
    assert frames.feed(b"\x0bMSH|" + b"x" * (MAX_HL7_BYTES - 4)) == []
    assert [len(message) for message in frames.feed(b"x")] == [MAX_HL7_BYTES + 1]
    assert frames.feed(b"x" * 2 * MAX_HL7_BYTES) == []
    assert frames.feed(b"x\x1c\r" + framed(b"MSH|2")) == [b"MSH|2"]


def test_nothing_is_read_after_what_is_not_a_frame():
    frames = FrameReader()
    assert frames.feed(framed(b"MSH|1") + b"POST / HTTP/1.1\r\n\r\n" + framed(b"MSH|2")) == [b"MSH|1"]
    assert frames.saw_non_mllp


def test_an_ack_swaps_the_sender_and_the_receiver():
    ack = hl7.parse(acknowledgement(adt("A08", control="Nº7").encode(), None, NOW))
    fields = [str(ack.segment("MSH")[number]) for number in (3, 4, 5, 7, 9, 11, 12)]
    assert fields == ["SURV", "DOH", "EHR", "20240310000000+0000", "ACK^A08^ACK", "P", "2.5.1"]
    assert str(ack.segment("MSA")) == "MSA|AA|Nº7"


@pytest.mark.parametrize(("message", "control"), [(adt().replace("|", "#"), "1"), ("Quixotte|Zebulon", ""), ("", "")])
def test_a_cause_is_escaped_in_the_senders_separators(message, control):
    text = acknowledgement(message.encode(), MessageError("not |^~\\&#", 100), NOW).decode()
    ack = hl7.parse(text)
    assert [ack[key] for key in ("MSA.1", "MSA.2", "ERR.3.1.1", "ERR.8")] == ["AE", control, "100", "not |^~\\&#"]
    assert "Quixotte" not in text


@pytest.mark.parametrize(
    "body",
    [
        LINES.encode(),
        (LINES.replace("\n", "\r\n\r\n") + "\r\n").encode("utf-8-sig"),
        LINES.encode("utf-16"),
        json.dumps(TWO_REPORTS, indent=2).encode(),
    ],
)
def test_a_body_may_be_json_or_json_lines_in_utf8_or_utf16(body):
    assert [report.region for report in post(body).reports] == ["Köln"] * 2


def test_one_report_over_several_lines_keeps_only_known_fields_and_strata():
    sent = TWO_REPORTS[0] | {"name": "Quixotte", "strata": {"sex": "F", "born": "19840229"}, "count": 3.0}
    (report,) = post(json.dumps(sent, indent=2).encode()).reports
    assert msgspec.to_builtins(report) == TWO_REPORTS[0] | {"strata": {"sex": "F"}, "count": 3}


def test_each_report_has_its_result_and_the_earliest_is_published_first():
    changes = [{"id": "late"}, {"date": "2025-01-01"}, {"count": -1}, {"id": "early", "date": "2024-01-01"}]
    lines = [json.dumps(TWO_REPORTS[0] | change).encode() for change in changes]
    reports, results = post(b"\n".join([b'{"id": "cut', *lines, b"7", LINES.encode("latin-1").split(b"\n")[0]]))
    assert [report.id for report in reports] == ["early", "late"]
    assert [(result.id, result.reason or result.status) for result in results] == [
        (None, "not_json"),
        ("late", "accepted"),
        ("a", "future_date"),
        ("a", "invalid_field"),
        ("early", "accepted"),
        (None, "invalid_field"),
        ("a", "not_json"),
    ]


@pytest.mark.parametrize(
    "body", [b"", b" \n", b'[{"id": "a"},', b'{\n"id": "a",\n', b"[" * 10**5, b"\xff\xfe{"], ids=len
)
def test_a_body_whose_reports_cannot_be_told_apart_is_refused(body):
    with pytest.raises(BodyError):
        post(body)


def test_too_many_reports_are_refused():
    with pytest.raises(TooLargeError, match="10,001"):
        post(b"{}\n" * (MAX_REPORTS + 1))


def test_a_server_is_on_if_its_secret_is_set_and_listens_on_loopback():
    mllp, turned_off = read_servers({"STREAM_DETECT_VISIT_KEY": SECRET, "STREAM_DETECT_LISTEN_TOKEN": ""})
    http = read_servers({"STREAM_DETECT_LISTEN_TOKEN": SECRET})[1]
    assert (mllp.host, mllp.port, turned_off, http.host, http.port) == ("127.0.0.1", 2575, None, "127.0.0.1", 8575)
    assert SECRET not in repr(http)


@pytest.mark.parametrize(
    ("variables", "error"),
    [
        ({}, "nothing to listen for"),
        ({"MLLP": ":2575"}, "STREAM_DETECT_VISIT_KEY must hold"),
        ({"HTTP": ":8575"}, "STREAM_DETECT_LISTEN_TOKEN must hold"),
        ({"TOKEN": "hunter2"}, "at least 16"),
        ({"TOKEN": SECRET, "HTTP": "8575"}, "STREAM_DETECT_LISTEN_HTTP: '8575' is not of the form"),
        ({"TOKEN": SECRET, "CA": "ca.pem"}, "CA needs STREAM_DETECT_LISTEN_CERT"),
        ({"TOKEN": SECRET, "CERT": __file__}, "CERT: .* cannot be used"),
    ],
)
def test_a_server_that_is_set_up_wrongly_does_not_start(variables, error):
    with pytest.raises(InputError, match=error) as caught:
        read_servers({f"STREAM_DETECT_LISTEN_{name}": text for name, text in variables.items()})
    assert "hunter2" not in str(caught.value)


def test_the_manual_lists_every_metric():
    families = [each for each in ListenerMetrics().registry.collect() if each.name.startswith("stream_detect")]
    names = {each.name + "_total" * (each.type == "counter") for each in families}
    assert set(re.findall(r"^\| `(stream_detect_\w+)", (ROOT / "docs/listening.md").read_text(), re.MULTILINE)) == names
