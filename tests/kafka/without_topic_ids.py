"""Run a command as if the broker answered Metadata only up to version 5, as Azure Event Hubs does."""

from aiokafka.protocol.api import Request

from stream_detect.cli import main

METADATA = 3
_prepare = Request.prepare


def prepare(request, versions):
    return _prepare(request, versions | {METADATA: (0, 5)} if METADATA in versions else versions)


if __name__ == "__main__":
    Request.prepare = prepare
    main()
