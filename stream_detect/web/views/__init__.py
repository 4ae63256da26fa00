"""These modules work out what the review app and the bulletin show. Read monitor.py first, which uses most others."""
