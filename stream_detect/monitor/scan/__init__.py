"""Run the space-time scan at each close.

Read `detector` first. `tables` prepares its input from the count matrix, and `results` turns its output into clusters.
"""
