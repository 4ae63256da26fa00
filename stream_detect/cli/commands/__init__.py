"""Each module here defines one subcommand, or a few that belong together. Start with `detect`.

The docstring of a command is its `--help` text.
"""
