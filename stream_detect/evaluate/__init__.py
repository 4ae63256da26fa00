"""Measure how well detectors work, for the commands `evaluate`, `fit`, `calibrate` and `compare`. No I/O is done.

Read `trial.py` first. A trial is a ledger whose outbreaks are known. The three `*_trial.py` modules make one,
`scoring.py` scores the detectors on it, and `plot.py` draws the scores. `inspection.py` looks at one series, for
`regression.py` (`fit`) and `calibration.py` (`calibrate`). `agreement.py` serves `compare`.
"""
