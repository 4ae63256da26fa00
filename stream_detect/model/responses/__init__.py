"""The records of telling people and of their answers: messages, identities and dated verdicts."""
