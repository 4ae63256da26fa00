"""Test TLS and passwords against real servers."""

import subprocess

import pytest

from deploy.local_kafka import LocalKafka, class_path, free_port, is_listening
from stream_detect.config.environment import read_environment
from stream_detect.model.errors import InputError
from tests.support.deployment import Deployment
from tests.support.servers import require, wait_for

KAFKA_SECRET, REDIS_SECRET = "k4fka-s3cret", "r3dis-s3cret"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Return a folder with a self-signed certificate for 127.0.0.1, which serves as its own authority."""
    require("openssl")
    folder = tmp_path_factory.mktemp("keys")
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -keyout key.pem -out cert.pem -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "keyUsage=keyCertSign,digitalSignature"]
    subprocess.run(["openssl", *request.split(), *names], cwd=folder, check=True, capture_output=True)
    (folder / "both.pem").write_text((folder / "key.pem").read_text() + (folder / "cert.pem").read_text())
    return folder


@pytest.fixture(scope="module")
def listeners(keys):
    """Yield the addresses of a broker's SASL listener, and of one that asks for a client certificate."""
    require("java", "mvn")
    sasl, mutual = (f"127.0.0.1:{free_port()}" for _ in range(2))
    module = "org.apache.kafka.common.security.{} required {};"
    properties = {
        "listeners": f"SASL_SSL://{sasl},SSL://{mutual}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "both.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": keys / "cert.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": module.format(
            "plain.PlainLoginModule", f'user_monitor="{KAFKA_SECRET}"'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": module.format("scram.ScramLoginModule", ""),
    }
    kafka = LocalKafka(keys / "kafka", free_port(), properties)
    try:
        kafka.start()
        user = f"--alter --entity-type users --entity-name monitor --add-config SCRAM-SHA-512=[password={KAFKA_SECRET}]"
        tool = ["java", "-cp", class_path(), "kafka.admin.ConfigCommand", "--bootstrap-server", kafka.address]
        subprocess.run([*tool, *user.split()], check=True, capture_output=True)
        yield sasl, mutual
    finally:
        kafka.stop()


@pytest.fixture(scope="module")
def redis_url(keys):
    require("redis-server")
    port = free_port()
    options = f"--port 0 --bind 127.0.0.1 --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem"
    options += f" --tls-auth-clients no --requirepass {REDIS_SECRET} --appendonly yes"
    with subprocess.Popen(["redis-server", *options.split()], cwd=keys, stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: is_listening(port), "Redis to start")
            yield f"rediss://:{REDIS_SECRET}@127.0.0.1:{port}?ssl_ca_certs={keys / 'cert.pem'}"
        finally:
            server.kill()


@pytest.fixture
def deployment(tmp_path, keys, listeners, redis_url):
    with Deployment(tmp_path, listeners[0], redis_url) as secured:
        secured.variables |= {
            "STREAM_DETECT_KAFKA_CA": str(keys / "cert.pem"),
            "STREAM_DETECT_KAFKA_USER": "monitor",
            "STREAM_DETECT_KAFKA_PASSWORD": KAFKA_SECRET,
        }
        yield secured


@pytest.mark.kafka
def test_the_pipeline_runs_over_tls_with_passwords_and_shows_neither(deployment):
    worker = deployment.start_worker()
    (deployment.folder / "cases.csv").write_text("id,date\n1,2020-01-06\n2,2020-01-07\n")
    commands = (
        ["send", deployment.folder / "cases.csv"],
        ["close", "--through", "2020-01-06"],
        ["status"],
        ["rejected"],
    )
    shown = "".join(deployment.command(*arguments).output for arguments in commands)
    assert "2 counted" in shown
    shown += worker.log + worker.get("/metrics")[1] + repr(deployment.environment)
    assert "s3cret" not in shown


@pytest.mark.kafka
def test_scram_and_client_certificates(deployment, keys, listeners):
    deployment.variables["STREAM_DETECT_KAFKA_MECHANISM"] = "scram-sha-512"
    deployment.create_topics(2)
    deployment.variables |= {
        "STREAM_DETECT_KAFKA": listeners[1],
        "STREAM_DETECT_KAFKA_USER": "",
        "STREAM_DETECT_KAFKA_PASSWORD": "",
    }
    assert "TLS" in deployment.command("status", status=1).stderr
    deployment.variables["STREAM_DETECT_KAFKA_CERT"] = str(keys / "cert.pem")
    deployment.variables["STREAM_DETECT_KAFKA_KEY"] = str(keys / "key.pem")
    assert deployment.ends() == {0: 0, 1: 0}


@pytest.mark.kafka
@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("KAFKA_PASSWORD", lambda _: "wrong-s3cret", "refused the user name or password"),
        ("KAFKA_CA", lambda _: "", "certificate is not trusted"),
        ("KAFKA_MECHANISM", lambda _: "SCRAM-SHA-256", "does not offer this SASL mechanism"),
        ("KAFKA_TLS", lambda _: "off", "settings for TLS and SASL"),
        ("REDIS", lambda url: url.replace(REDIS_SECRET, "wrong-s3cret"), "refused the user name or password"),
        ("REDIS", lambda url: url.partition("?")[0], "certificate verify failed"),
    ],
)
def test_a_wrong_credential_gets_one_line_with_the_cause(deployment, name, change, cause):
    deployment.variables[f"STREAM_DETECT_{name}"] = change(deployment.variables.get(f"STREAM_DETECT_{name}"))
    (line,) = deployment.command("status", status=1).output.splitlines()
    assert cause in line
    assert "s3cret" not in line


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("REDIS", "redis://user:12/s3cret@host"),
        ("REDIS", "redis://:s3cret#x@host"),
        ("REDIS", ":s3cret@host:6379"),
        ("KAFKA", "user:s3cret@host:9092"),
        ("KAFKA", "host"),
        ("KAFKA_PASSWORD", "s3cret"),
        ("KAFKA_CA", "absent.pem"),
        ("METRICS", "localhost:99999"),
        ("PREFIX", "a*"),
    ],
)
def test_a_bad_variable_is_named_without_its_secret(name, value):
    with pytest.raises(InputError, match=f"STREAM_DETECT_{name}") as refusal:
        read_environment({f"STREAM_DETECT_{name}": value})
    assert "s3cret" not in str(refusal.value)
