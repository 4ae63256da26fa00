"""The prospective space-time scan statistic of Kulldorff (2001) and Kulldorff and others (2005).

Read `clusters.py` first. It puts the stages together: `null_models` gives the expected counts and the replications,
`zones` gives the groups of nearby regions, `cylinders` searches them, and `p_values` judges what was found.
"""
