"""These modules lead from an episode back to the user's own records.

Read kept_rows.py and episode_rows.py for `detect --cases`, and matching.py for `cases --match`.
"""
