"""Run a method on the series that it watches, and turn its output into assessments. Start at `detector`."""
