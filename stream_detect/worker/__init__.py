"""The worker, which counts reports from Kafka into Redis, closes periods and publishes alarms.

Read `process` first: it starts all the parts. Then follow a report through them.

- A report is *counted* in `count_agent`. `report_consumer` fetches it, and `batches` decodes it.
- A period is *closed* in two stages. `sealing` seals its bucket once the `watermark` has passed its deadline.
  `assess_agent` then runs the detectors in `shard_engine`, and stores the results through `shard_commit`.

Comments number the steps from 1 to 7, as docs/architecture.md and the table of failures in docs/operation.md do.
"""
