"""These modules work out what the review app and the bulletin show."""
