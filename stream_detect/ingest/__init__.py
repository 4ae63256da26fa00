"""Files and messages in, checked records out."""
