"""Metropolis steps on a few parameters, with the unconstrained variables integrated out. Read `move.py` first."""
