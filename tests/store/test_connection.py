"""Test the change that the client makes to redis-py's connections."""

import asyncio
import socket

from stream_detect.store.server.connection import open_client


def send_buffer_of(connected):
    return connected.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


def test_a_unix_socket_has_a_larger_send_buffer_than_usual(valkey):
    async def run():
        async with open_client(valkey.url) as client, client.client() as pinned:
            return send_buffer_of(pinned.connection._writer.get_extra_info("socket"))

    with socket.socket(socket.AF_UNIX) as plain:
        assert asyncio.run(run()) > send_buffer_of(plain), "redis-py may have changed its private `_connect`"
