"""The ledger, and the counts of each series and period that it adds up to.

Read `ledger` first: it is where `detect` counts a report, by making an entry in a period bucket. `count_matrix` then
adds the buckets up, with one row for each series that `series_index` knows.
"""
