"""The statistics of reporting delay."""
