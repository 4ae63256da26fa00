"""Each module here reads one file format into a `CellGrid`, which is a header and blocks of cells with no meaning yet.

Start with `recognition.py`, which chooses the format, and `grid.py`, which defines what every format returns.
"""
