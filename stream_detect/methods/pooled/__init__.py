"""The statistics of local rises: whether a region, or a zone of nearby regions, has more than its usual share of cases.

`zones` lists the zones of a map, `shares` learns each region's usual share and variance, and `scores` compares the
latest counts with them. docs/methods/pooled.md gives the formulas.
"""
