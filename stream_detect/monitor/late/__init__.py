"""Assess the cases that come after their period has closed.

Read `arrivals.py` first, which tells late cases from history. `past_thresholds.py` holds them against the thresholds
of their own periods, and `sums.py` lets them count in the sums of `multiscale`. A detector with the option `reassess`
uses `reassessment.py` in place of all three.
"""
