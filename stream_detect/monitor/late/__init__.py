"""Assess the cases that come after their period has closed.

Read `arrivals.py` first, which tells late cases from history.
"""
