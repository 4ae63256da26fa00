"""The two Farrington methods and the regression that they share."""
