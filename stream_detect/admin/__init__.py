"""What an operator does to a running monitor. Each module does the work of one or two commands.

Read `send` first. The commands themselves, which parse arguments and print, are in `cli`.
"""
