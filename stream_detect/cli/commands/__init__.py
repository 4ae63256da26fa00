"""Each module here defines one subcommand, or a few that belong together."""
