"""The Kafka clients, the topics and their schemas."""
