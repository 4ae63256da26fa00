"""The Moving Epidemic Method, which marks the weeks of a season and says how intense it is.

Read `method.py` first. `past_seasons.py` cuts a history into seasons, and `thresholds.py` holds the published method,
which learns the thresholds from them. `seasonality.py` decides which conditions the default detectors apply it to.
"""
