"""What all moves run on: one compiled loop, and the state that they share.

Read `workspace.py` first. `jit/calls.py` joins the kernels into that loop.
"""
