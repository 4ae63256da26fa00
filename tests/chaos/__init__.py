"""The fault test streams one feed undisturbed and then through faults, and demands the same results.

Read `compare` first.
"""
