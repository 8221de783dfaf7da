"""Runs of leapfrog steps on any density that is a sequence of calls, for the moves that take them.

Read `runner.py` first.
"""
