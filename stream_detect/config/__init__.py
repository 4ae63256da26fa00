"""Read what the user has configured.

Start with `settings_file`, which reads the TOML file that says what to monitor. `environment` lists and reads the
environment variables, which hold addresses and secrets.
"""
