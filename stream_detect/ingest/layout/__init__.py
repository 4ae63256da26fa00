"""These modules work out what each row and column of a table means."""
