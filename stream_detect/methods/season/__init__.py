"""How several methods allow for the time of year and the day of the week.

Read `baseline` first: it is the seasonal regression of the two CUSUM methods, and `day_effects` adds weekdays and
holidays to it. `reference_weeks` finds the same weeks of earlier years for the Farrington methods and `return_period`.
"""
