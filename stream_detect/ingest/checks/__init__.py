"""These checks warn or stop when a file may not mean what it seems to. Start with `bad_rows.py`."""
