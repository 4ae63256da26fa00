"""The method `cusum`, which adds up evidence over periods to find a small, lasting rise.

Read `method` first. `likelihood_ratio` measures the evidence in a count, and `run_length` works out how often a
threshold gives a false alarm.
"""
