"""These modules hold what the functions in `api.py` give to a notebook or a script.

Read result.py first. curve.py and region_map.py draw its plots, and messages.py words errors for Python.
"""
