"""The method `return_period`, which asks how rarely a count this high should come.

Read `method` first. `return_levels` holds the extreme-value bounds, which `fit` and the review app also show.
"""
