"""The methods `farrington` and `improved_farrington`, which find a week that is high for its time of year.

Read `original` first, and then `improved`. Each chooses its baseline weeks and hands them to `weekly_baseline`, which
fits them with the kernels in `quasi_poisson`.
"""
