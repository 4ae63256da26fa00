"""What one period close does: ledger pages to history, history to assessments. No I/O."""
