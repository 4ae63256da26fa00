"""Find the steps of a series, which are the lasting changes in its level.

Read `search` first: it finds the steps in weekly counts. For each series that `screening` lets through, it fits a
`reference` and compares the `window` with it. `step_table` holds the steps, and says which are worth a report.
`earlier_periods` turns them into the levels that a baseline allows for.
"""
