"""The distributions, regressions and compiled code that several methods share.

Read `compiled` first: it says how the *kernels*, which are the functions that numba compiles, are built and cached.
`chunks` spreads their work over the cores, and `lanes` lets one core work on several series at once.
"""
