"""Leapfrog steps on the parameters, which see the data through a few sums. Read `move.py` first."""
