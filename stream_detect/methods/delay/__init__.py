"""The statistics of reporting delay, which is the time that a case takes to be reported.

Read `distribution` first: it estimates what share of a count is known after each delay. `reassessment` uses those
shares to test recent weeks again, and `local_level` is the model behind the nowcast.
"""
