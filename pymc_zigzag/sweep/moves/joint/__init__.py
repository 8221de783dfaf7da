"""Harmonic HMC and zigzag, which move a constrained block all at once. Read `move.py` first."""
