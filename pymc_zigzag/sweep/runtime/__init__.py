"""What all moves run on: one compiled loop, and the state that they share.

Read `calls.py` first, for how kernels are joined into that loop, and then `workspace.py`.
"""
