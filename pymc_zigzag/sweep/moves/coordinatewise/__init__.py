"""Truncated normal draws, many at a time. Read `move.py` first; `hidden.py` adds to it."""
