"""The distributions, regressions and compiled code that several methods share."""
