"""Test `stream-detect listen` on real Kafka and Valkey, with a real worker."""

import gzip
import re
import signal
import socket
import ssl
import subprocess
import sys
from collections import Counter
from functools import partial
from itertools import permutations
from pathlib import Path

import pytest

from stream_detect.model.topic_names import REPORTS
from tests.support.deployment import ROOT, Deployment, report, stored_ledger
from tests.support.hl7_messages import PERSONAL, adt, batch, obx, one_patient, one_stay, oru
from tests.support.listener import KEY, TOKEN, Listener, answer_of, codes, frame, read_acks
from tests.support.servers import require, wait_for

SETTINGS = '[series]\nstrata = ["age_group"]'


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, kafka, valkey):
    """Yield a deployment with a worker, and its listener. The tests share them, so each uses counties of its own."""
    with Deployment(tmp_path_factory.mktemp("listen"), kafka.address, valkey.url) as deployment:
        deployment.configure(SETTINGS)
        listener = Listener(deployment)
        deployment.start_worker()
        yield deployment, listener.ready()


def cases(deployment, *regions):
    """Wait until all reports are counted, and return the cases in these regions by condition, region and strata."""
    deployment.wait_until_counted()
    found = Counter()
    for (_, series_source, _), (count, _) in deployment.ledger.items():
        if series_source.series.region in regions:
            found[series_source.series.condition, series_source.series.region, *series_source.series.strata] += count
    return {key: count for key, count in found.items() if count}


def test_a_visit_counts_once_in_any_order_across_listeners_and_restarts(monitor):
    deployment, first = monitor
    orders = [[one_stay(f"V{n}")[place] for place in order] for n, order in enumerate(permutations(range(4)))]
    rounds = list(zip(*orders, strict=True))
    second = Listener(deployment).ready()
    assert codes(first.send(*rounds[0]) + second.send(*rounds[1])) == ["AA"] * 48
    second.process.kill()
    third = Listener(deployment).ready()
    with first.connect() as one, third.connect() as other:  # Both send at the same time.
        one.sendall(b"".join(map(frame, rounds[2])))
        other.sendall(b"".join(map(frame, rounds[3] + rounds[0])))
        assert codes(read_acks(one, 24) + read_acks(other, 48)) == ["AA"] * 72
    third.stop()
    assert cases(deployment, "53033", "53053", "unknown") == {("gastrointestinal", "53053", "15-44"): 24}


def test_the_manuals_message_counts_as_the_manual_says(monitor, tmp_path):
    deployment, listener = monitor
    message = re.search(r"```text\n(MSH.*?)```", (ROOT / "docs/listening.md").read_text(), re.DOTALL)[1]
    (tmp_path / "visit.hl7").write_text(message.replace("53033", "6"))
    client = Path(sys.executable).with_name("mllp_send")
    command = [client, "--loose", "--port", str(listener.mllp_port), "--file", "visit.hl7", "127.0.0.1"]
    assert b"MSA|AA|1" in subprocess.check_output(command, cwd=tmp_path)
    assert cases(deployment, "6") == {("influenza_like", "6", "unknown"): 1, ("respiratory", "6", "unknown"): 1}


def test_an_update_moves_the_count(monitor):
    deployment, listener = monitor
    listener.send(adt(visit="moved", county="1"))
    assert cases(deployment, "1") == {("influenza_like", "1", "15-44"): 1, ("respiratory", "1", "15-44"): 1}
    listener.send(adt("A08", "20240305110000", visit="moved", county="1", complaint="cough, denies fever"))
    assert cases(deployment, "1") == {("respiratory", "1", "15-44"): 1}
    listener.send(adt("A08", "20240305120000", visit="moved", county="1", complaint="sprained ankle"))
    assert cases(deployment, "1") == {}


def test_other_line_ends_separators_and_encodings_are_read_a_byte_at_a_time(monitor):
    deployment, listener = monitor
    variants = [
        lambda text: text.replace("\r", "\n").encode(),
        lambda text: text.replace("\r", "\r\n").encode("utf-8-sig"),
        lambda text: text.rstrip().translate(str.maketrans("|^~\\&", "#$*!@")).encode(),
        lambda text: text.replace("vomiting", r"pain \T\ vomiting").encode(),
        lambda text: text.replace("2.5.1||||||", "2.5.1||||||8859/2").encode("iso8859-2"),
    ]
    with listener.connect() as connection:
        for number, encode in enumerate(variants):
            for byte in frame(encode(adt(visit=f"odd{number}", county="Łódź", complaint="vomiting", control=number))):
                connection.sendall(bytes([byte]))
            (ack,) = read_acks(connection, 1)
            assert (ack["MSA.1"], ack["MSA.2"]) == ("AA", str(number))
    assert cases(deployment, "Łódź") == {("gastrointestinal", "Łódź", "15-44"): 5}


def test_bad_messages_are_answered_in_turn_and_nothing_personal_gets_out(monitor, valkey):
    deployment, listener = monitor
    before = listener.metric("listener_messages_total", protocol="mllp", outcome="rejected")
    acks = listener.send(
        adt(admitted="Quixotte"),
        adt().replace("ADT^A04", "VXU^V04"),
        adt().partition("\r")[2],
        adt(control="long") + "NTE|" + "pangolin" * 2**18,
        adt("A02", county="2"),
        adt(county="2", complaint="a pangolin made Zebulon vomit"),
    )
    assert codes(acks) == ["AE", "AR", "AE", "AE", "AA", "AA"]
    assert (acks[3]["MSA.2"], acks[3]["ERR.8"]) == ("long", "is longer than the limit of 1 MiB")
    assert listener.metric("listener_messages_total", protocol="mllp", outcome="rejected") == before + 4
    for port in (listener.mllp_port, listener.http_port):  # Send text with no frame, also to the wrong port.
        with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
            connection.sendall(b"Quixotte^Zebulon\r\n\r\n")
            assert b"MSA" not in connection.recv(1000)
    assert listener.post(report("named", "2024-03-05", name="Quixotte", strata={"born": "19840229"}))[0] == 200
    assert cases(deployment, "2") == {("gastrointestinal", "2", "15-44"): 1}

    keys = list(valkey.client.scan_iter(f"{deployment.environment.prefix}stream-detect:visit-*"))
    assert 29 * 86_400 < valkey.client.ttl(keys[0]) <= 30 * 86_400
    remembered = [(key, valkey.client.zrange(key, 0, -1)) for key in keys]
    published = [(message.key, message.value) for message in deployment.messages(REPORTS)]
    seen = str([list(map(str, acks)), listener.log, listener.get("/metrics"), remembered, published])
    assert "PV1-44" in listener.log
    assert not [word for word in (*PERSONAL, KEY, TOKEN) if word in seen]


def test_a_patient_gives_the_same_cases_over_mllp_over_http_and_from_files(monitor, valkey, tmp_path):
    deployment, first = monitor
    second = Listener(deployment).ready()
    for number, order in enumerate(list(permutations(range(5)))[::10]):
        for turn, place in enumerate(order):
            assert codes((first, second)[turn % 2].send(one_patient(f"P{number}", "11")[place])) == ["AA"]
    with first.request(batch(*one_patient(county="12"), oru(day="2024")), path="/hl7").getresponse() as answer:
        assert (answer.status, re.findall(rb"MSA\|(..)", answer.read())) == (207, [b"AA"] * 5 + [b"AE"])
    assert "post it to /hl7" in first.post(oru())[1]["error"]
    messages = one_patient("F", "13")
    second.send(messages[3])
    second.stop()
    deployment.variables["STREAM_DETECT_VISIT_KEY"] = KEY
    for part in (messages[:2], messages[2::2]):
        (tmp_path / "results.hl7").write_text(batch(*part))
        deployment.command("send", str(tmp_path / "results.hl7"))
    expected = {("influenza", county, "15-44"): count for county, count in (("11", 24), ("12", 2), ("13", 2))}
    assert cases(deployment, "11", "12", "13") == expected

    keys = list(valkey.client.scan_iter(f"{deployment.environment.prefix}stream-detect:patient-*"))
    assert 394 * 86_400 < valkey.client.ttl(keys[0]) <= 395 * 86_400
    published = [(message.key, message.value) for message in deployment.messages(REPORTS)]
    seen = str([[(key, valkey.client.smembers(key)) for key in keys], published, first.log, second.log])
    assert not [word for word in PERSONAL if word in seen]


def test_all_visits_and_results_can_be_the_denominator(monitor, tmp_path):
    deployment, _ = monitor
    (tmp_path / "monitor.toml").write_text(SETTINGS + "\n[hl7]\ndenominator = true")
    listener = Listener(deployment, STREAM_DETECT_CONFIG=str(tmp_path / "monitor.toml")).ready()
    visits = [adt(visit=f"d{n}", county="21", complaint=text) for n, text in enumerate(("vomiting", "sprain", "rash"))]
    moved = adt("A08", "20240306", visit="d2", county="22", complaint="")
    listener.send(moved, *visits, *visits, *one_patient("D", "21"))
    listener.stop()
    assert cases(deployment, "21", "22") == {("gastrointestinal", "21", "15-44"): 1, ("influenza", "21", "15-44"): 2}
    found = Counter()
    for (_, (series, _), _), (count, _) in deployment.with_database(
        partial(stored_ledger, part="denominators")
    ).items():
        found[series.condition, series.region] += count
    assert [found["gastrointestinal", "21"], found["gastrointestinal", "22"], found["influenza", "21"]] == [2, 1, 3]


def test_what_gives_nothing_to_count_is_shown(monitor):
    deployment, listener = monitor
    reasons = ("no_complaint", "no_syndrome", "unlisted_test", "unlisted_result")

    def uncounted():
        return [listener.metric("listener_uncounted_total", protocol="mllp", reason=reason) for reason in reasons]

    before = uncounted()
    listener.send(adt(visit="b1", complaint="", facility="Mute ED"), adt(visit="b2", complaint="", facility="Mute ED"))
    listener.send(adt("A08", visit="b2", complaint="sprain", facility="Mute ED"))
    listener.send(oru(obx("5199-5^^LN"), order="u1"), oru(obx(value="42425007^^SCT"), order="u2"))
    assert [now - then for now, then in zip(uncounted(), before, strict=True)] == [2, 1, 1, 1]
    shown = " ".join(deployment.command("status").output.split())
    assert " 1 of the visits accepted" in shown
    assert "Mute ED (1)" in shown
    assert "result 42425007 of test 92142-9, test 5199-5" in shown


def test_posted_reports_are_answered_one_by_one_and_count_once(monitor):
    deployment, listener = monitor
    good = [report(f"post{n}", "2024-03-05", region="3", strata={"age_group": "0-4"}) for n in range(2)]
    status, answer = listener.post(b"\n".join([good[0], report("bad", "2024-02-30")]))
    assert (status, answer["accepted"], answer["rejected"]) == (207, 1, 1)
    assert answer["results"] == [
        {"status": "accepted", "id": "post0"},
        {
            "status": "rejected",
            "id": "bad",
            "reason": "invalid_date",
            "detail": "date '2024-02-30' is not a date that exists",
        },
    ]
    assert listener.post(gzip.compress(b"[" + b",".join(good) + b"]"), Content_Encoding="gzip")[0] == 200
    assert listener.post(b"{}")[0] == 422
    assert cases(deployment, "3") == {("measles", "3", "0-4"): 2}


def test_a_refused_request_publishes_nothing(monitor):
    deployment, listener = monitor
    body, ends = report("refused", "2024-03-05"), deployment.ends()
    for wrong in ("", "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer é"):
        assert listener.post(body, Authorization=wrong)[0] == 401
    assert listener.post(None, Content_Length=str(2**40))[0] == 413
    assert listener.post(iter([body, b" " * 2**22]))[0] == 413
    assert listener.post(gzip.compress(body + b" " * 2**25, 1), Content_Encoding="gzip")[0] == 413
    assert listener.post(b"[" + body)[0] == 400
    assert listener.metric("listener_refusals_total", protocol="http", reason="too_large") == 3
    assert deployment.ends() == ends


def test_a_listener_without_redis_lets_in_only_senders_with_a_certificate(monitor, tmp_path):
    require("openssl")
    deployment, _ = monitor
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=t"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "keyUsage=keyCertSign,digitalSignature"]
    subprocess.run(["openssl", *request.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    cert, key, config = (str(tmp_path / name) for name in ("cert.pem", "key.pem", "monitor.toml"))
    (tmp_path / "monitor.toml").write_text(f"{SETTINGS}\n[hl7]\nremember_days = 0")
    variables = {"LISTEN_CERT": cert, "LISTEN_KEY": key, "LISTEN_CA": cert, "CONFIG": config}
    variables["REDIS"] = f"unix://{tmp_path}/absent"
    listener = Listener(deployment, **{f"STREAM_DETECT_{name}": text for name, text in variables.items()}).ready()
    known, anonymous = (ssl.create_default_context(cafile=cert) for _ in range(2))
    known.load_cert_chain(cert, key)

    for number, tls in enumerate((None, anonymous)):
        with pytest.raises((OSError, ValueError)):  # The connection is closed with no ACK.
            (_,) = listener.send(adt(visit=f"shut{number}", county="4"), tls=tls)
        with pytest.raises(OSError):  # noqa: PT011
            listener.post(report(f"shut{number}", "2024-03-05", region="4"), tls=tls)
    update = adt("A08", "20240305110000", visit="tls", county="4", complaint="vomiting")
    assert codes(listener.send(update, adt(visit="tls", county="4"), tls=known)) == ["AA", "AA"]
    assert listener.post(report("tls", "2024-03-05", region="4"), tls=known)[0] == 200
    assert cases(deployment, "4") == {("gastrointestinal", "4", "15-44"): 1, ("measles", "4", "unknown"): 1}
    listener.stop()


def test_a_listener_with_other_strata_than_the_workers_does_not_start(monitor, tmp_path):
    deployment, _ = monitor
    (tmp_path / "monitor.toml").write_text("")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STREAM_DETECT_LISTEN_TOKEN", TOKEN)
        patch.setenv("STREAM_DETECT_LISTEN_HTTP", ":0")
        assert "series.strata" in deployment.command("listen", "--config", tmp_path / "monitor.toml", status=2).stderr


def test_nothing_is_acknowledged_while_the_broker_is_down(monitor, kafka):
    deployment, listener = monitor
    message, body = adt(visit="down", county="5", complaint="vomiting"), report("down", "2024-03-05", region="5")
    kafka.stop(signal.SIGKILL)
    try:
        waiting = listener.request(body)
        assert listener.send(message) == []
        assert answer_of(waiting)[0] == 503
        assert listener.get("/healthz")[0] == 503
        assert listener.metric("service_up", service="kafka") == 0
        assert listener.metric("listener_messages_total", outcome="unavailable") == 2
    finally:
        kafka.start()
    wait_for(lambda: codes(listener.send(message)) == ["AA"], "an ACK")
    wait_for(lambda: listener.post(body)[0] == listener.get("/healthz")[0] == 200, "the listener to be healthy")
    assert cases(deployment, "5") == {("gastrointestinal", "5", "15-44"): 1, ("measles", "5", "unknown"): 1}
