"""These modules read the files that say where the regions are, and how many people live in them.

Start with `regions.py`, `boundaries.py` and `population.py`, which each read the file of one key under `[series]`.
"""
