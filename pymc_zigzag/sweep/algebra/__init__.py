"""The sweep's arithmetic: registers for functions of the parameters, and matrices whose entries are those.

Each kernel is compiled once, and serves every model. Read `recorder.py` first, then `linear.py` and `design.py`.
"""
