"""Make sure that the counts of a table are new cases, and that each case counts once. Start with `steps.py`."""
