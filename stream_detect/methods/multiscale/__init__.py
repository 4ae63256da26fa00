"""The method `multiscale`, which tests the sums over the last one, two and four weeks together.

Read `method` first. `trimming` removes weeks that would spoil the baseline, `baseline` fits the rest, and `window_sums`
holds the test. `coefficients`, `noise` and `workspace` are parts of that fit.
"""
