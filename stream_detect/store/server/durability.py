"""Check that Redis is set up to keep the monitor's data, and that it has lost none."""

import logging
from typing import Any, NamedTuple

from stream_detect.config.environment import read_replica_wait
from stream_detect.model.errors import ServiceError
from stream_detect.store.database import Database, LostKeysError
from stream_detect.store.server.connection import read_info
from stream_detect.store.server.replication import wait_for_replicas

log = logging.getLogger(__name__)

_BEHIND_SECONDS = 5  # Replicas that are behind for a shorter time are not worth a message.


class Findings(NamedTuple):
    """What is wrong with Redis. No worker runs while there is one of the `problems`, and `advice` stops nothing."""

    problems: list[str]
    advice: list[str]


async def check_durability(database: Database) -> Findings:
    """Look for lost keys, for settings that can lose data, and for replicas that are behind. This writes nothing."""
    findings = await check_server_settings(database)
    if lost := await database.run("find_lost_keys"):
        findings.problems.insert(0, str(LostKeysError(lost.decode())))
    if since := await database.client.hget(database.key("replication"), "behind_since"):
        seconds, _ = await database.client.time()
        if seconds - int(since) / 1000 > _BEHIND_SECONDS:
            findings.advice.append(
                "Redis has a replica that is gone or does not confirm writes. If it could still take over, closes and "
                f"messages wait up to {read_replica_wait():g} s for it. After that, a failover can repeat a page"
            )
    return findings


async def check_server_settings(database: Database) -> Findings:
    """Look for settings of Redis that can lose data."""
    info = await read_info(database.client, "memory") | await read_info(database.client, "persistence")
    if not info:
        return Findings(
            [], ["Redis does not allow INFO; make sure that it has appendonly yes and maxmemory-policy noeviction"]
        )
    findings, policy = Findings([], []), str(info.get("maxmemory_policy"))
    if policy.startswith("allkeys"):
        findings.problems.append(f"Redis has maxmemory-policy {policy}, which can drop counts; set it to noeviction")
    elif policy.startswith("volatile"):  # These policies evict only keys that expire, as those of visits do.
        findings.advice.append(
            f"Redis has maxmemory-policy {policy}, so when it is full it drops what the HL7 listener knows of visits, "
            "and a later message can then undo a visit's case; set it to noeviction"
        )
    if not info.get("aof_enabled"):
        findings.advice.append(
            "Redis has no append-only file, so a restart loses what Kafka no longer holds; set appendonly yes"
        )
    return findings


class DurabilityWatch:
    """Keeps checking Redis for a worker, which must stop rather than count on after a loss of keys."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._replication: dict[str, Any] = {}
        self._changes = 0

    async def check(self) -> None:
        """Log any loss of writes. Raise `ServiceError` if Redis has lost keys or may evict them."""
        if problems := (await check_durability(self._database)).problems:
            raise ServiceError(". ".join(problems))
        async with self._database.one_connection() as server:
            await self._log_lost_writes(server)
            await wait_for_replicas(server)  # This records that there are replicas, and since when they are behind.

    async def _log_lost_writes(self, server: Database) -> None:
        before, now = self._replication, await read_info(server.client, "replication")
        changes = int(await server.client.hget(server.key("meta"), "changes") or 0)
        # A promoted replica names its former primary's history, and the first byte of it that it lacks.
        promoted = bool(before) and now.get("master_replid2") == before.get("master_replid")
        if changes < self._changes or (promoted and now["second_repl_offset"] <= before["master_repl_offset"]):
            log.warning(
                "Redis has lost its latest writes, in a failover or a restore. The workers count those reports again. "
                "Repeat any action that was shown as not yet replicated, or that came after the restored snapshot."
            )
        elif promoted:
            log.info("A replica of Redis has taken over.")
        self._replication, self._changes = now, changes
