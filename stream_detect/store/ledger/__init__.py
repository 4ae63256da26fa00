"""Write, read and trim the ledger of counts in Redis."""
