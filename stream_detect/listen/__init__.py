"""Take live feeds, as HL7 over MLLP and as HL7 or JSON over HTTP, and publish their reports to Kafka.

Start with `listener`, which puts the parts together. `mllp` and `http` are the two servers. Both hand their reports to
`publisher`, by way of `hl7_receiver` for HL7, and answer a sender only when Kafka has them.
"""
