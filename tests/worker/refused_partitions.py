"""Run a worker whose request for more partitions Kafka refuses, because it names a broker that does not exist."""

from aiokafka.protocol.admin import CreatePartitionsRequest

from stream_detect.cli import main
from stream_detect.kafka import broker


def _impossible_request(topics, *options):
    return CreatePartitionsRequest([(name, (total, [[99]] * (total - 4))) for name, (total, _) in topics], *options)


if __name__ == "__main__":
    broker.CreatePartitionsRequest = _impossible_request
    main()
