"""These modules turn hospital visits in HL7 v2 messages into reports."""
