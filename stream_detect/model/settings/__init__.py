"""The records behind `monitor.toml`, with one module for each group of its tables."""
