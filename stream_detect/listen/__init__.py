"""Take live feeds, as HL7 over MLLP and as JSON over HTTP, and publish their reports to Kafka.

Start with `listener`, which puts the parts together. `mllp` and `http` are the two servers. Both hand their reports to
`publisher`, and answer a sender only when Kafka has them.
"""
