"""The methods that pool the counts of nearby regions.

Read `spatial_cusum` first. `neighbourhoods` says which regions are pooled. `null_distribution` and `in_control_charts`
turn a chart into a p-value, and `false_discovery` corrects the p-values for the number of regions.
"""
