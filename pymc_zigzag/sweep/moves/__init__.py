"""The moves of a sweep. Each leaves the posterior invariant, and its `move.py` says why.

Read `protocol.py` first, and then `gaussian/`. `catalogue.py` lists the moves for the planner.
"""
