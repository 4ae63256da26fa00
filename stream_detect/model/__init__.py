"""The typed records that all other folders share, and the rules of the calendar. Nothing here does any I/O.

Read the modules in the order in which data passes through them: `report`, `series`, `calendar`, `period_bucket`,
`assessment` and `episode`. The docstrings and field descriptions of the published records also appear in `schemas/`.
"""
