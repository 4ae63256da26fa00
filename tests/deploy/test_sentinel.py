"""Run the replica and the Sentinels of deploy/docker-compose.sentinel.yml by their own commands, without Docker."""

import subprocess
from contextlib import ExitStack

import yaml

from deploy.local_kafka import free_port
from stream_detect.store.server.replication import write_replicated
from tests.support.deployment import ROOT, Deployment
from tests.support.replicas import DATA_SERVER, RedisServer
from tests.support.servers import wait_for

SERVICES = yaml.safe_load((ROOT / "deploy/docker-compose.sentinel.yml").read_text())["services"]


def start_service(stack, folder, name, port, primary):
    """Start a service on a loopback port, with folders in place of its volumes, and return its health check."""
    (data := folder / name).mkdir()
    (settings := folder / f"{name}-settings").mkdir()
    address = SERVICES["redis"]["networks"]["default"]["ipv4_address"]
    places = {"/etc/redis": settings, "/data": data, f"{address} 6379": f"127.0.0.1 {primary.port}"}
    places |= {f"{word} {default}": f"{word} {port}" for word in ("port", "-p") for default in (26379, 6379)}

    def local(text):
        for inside, outside in places.items():
            text = text.replace(inside, str(outside))
        return text

    for source in (ROOT / "deploy/redis").iterdir():
        (settings / source.name).write_text("bind 127.0.0.1\n" + local(source.read_text()))
    server = subprocess.Popen(list(map(local, SERVICES[name]["command"])), stdout=subprocess.DEVNULL)
    stack.callback(stack.enter_context(server).kill)
    return list(map(local, SERVICES[name]["healthcheck"]["test"][1:]))


def test_our_services_address_leads_to_the_replica_once_the_primary_is_dead(tmp_path):
    (url,) = {SERVICES[name]["environment"]["STREAM_DETECT_REDIS"] for name in ("worker", "forward", "review")}
    ports = {name: free_port() for name in SERVICES if name.startswith(("redis-", "sentinel-"))}
    for name, port in ports.items():
        url = url.replace(f"{name}:26379", f"127.0.0.1:{port}")
    deployment = Deployment(tmp_path, "127.0.0.1:1", url)

    def start(*names):
        for check in [start_service(stack, tmp_path, name, ports[name], primary) for name in names]:
            wait_for(lambda: subprocess.run(check, capture_output=True).returncode == 0, check)  # noqa: B023

    def primary_is_replica():
        asked = ["redis-cli", "sentinel", "get-master-addr-by-name", "stream-detect"]
        answers = (subprocess.check_output([asked[0], "-p", str(ports[f"sentinel-{n}"]), *asked[1:]]) for n in "123")
        return all(int(answer.split()[1]) == ports["redis-replica"] for answer in answers)

    with RedisServer(tmp_path / "redis", *DATA_SERVER) as primary, ExitStack() as stack:
        start("redis-replica")
        wait_for(lambda: primary.client.info("replication").get("slave0", {}).get("state") == "online", "the replica")
        start("sentinel-1", "sentinel-2", "sentinel-3")
        write = lambda database: write_replicated(database, lambda server: server.client.set("test", "kept"))  # noqa: E731
        wait_for(lambda: all(deployment.with_database(write)), "a confirmed write")
        primary.kill()
        wait_for(primary_is_replica, "the failover", seconds=120)
        assert deployment.with_database(lambda database: database.client.getdel("test")) == b"kept"
