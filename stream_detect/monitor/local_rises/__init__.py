"""Find where a condition has more than its usual share of cases, and say how seldom such a rise happens.

This runs whichever detectors are set, because the severity of every episode rests on it. `finder` runs it at each
close, `maps` sorts the series into maps, `recent_counts` reads their last weeks, and `past` remembers earlier rises.
`detector` is the method `pooled`, which raises alarms for the strong rises.
"""
