"""The method `multiscale`, which tests sums over the last few weeks."""
