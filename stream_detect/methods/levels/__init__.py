"""Find the steps of a series, which are the lasting changes in its level.

Read `search` first: it finds the steps in weekly counts. `step_table` holds them, and says which are worth a report.
"""
