"""These modules work out what each row and column of a file means. Start with `column_roles.py`."""
