"""What the long-running commands share: waiting out outages, running tasks together, and serving metrics.

Read `outages` first.
"""
