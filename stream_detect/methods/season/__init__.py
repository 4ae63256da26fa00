"""What several methods need to know about the time of the year and the day of the week."""
