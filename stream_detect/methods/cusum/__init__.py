"""The CUSUM chart, its likelihood ratios and its run lengths."""
