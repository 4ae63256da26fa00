"""Live feeds, HL7 over MLLP and JSON over HTTP, as reports on Kafka."""
