"""All state, in Redis: its keys, its scripts and its format."""
