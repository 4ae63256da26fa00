"""Alarms to episodes, in stages: `signals` gathers, `links` groups, `severity` rates, and `tracker` decides."""
