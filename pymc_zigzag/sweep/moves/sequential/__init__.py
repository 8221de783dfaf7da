"""Truncated normal draws, one at a time. Read `move.py` first."""
