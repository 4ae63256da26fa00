"""Typed records and the rules of the calendar. No I/O."""
