"""The ledger, and the counts of each series and period that it adds up to."""
