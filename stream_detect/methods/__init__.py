"""The statistics, one method a file: arrays in, arrays out."""
