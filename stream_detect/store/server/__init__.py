"""Reach a Redis server, follow it through a failover, and check that it keeps what it is given."""
