"""From the data that users have to arrays of floats, with NaN for what is missing.

Read `arranging.py` first: every argument comes through it. `labelled.py` parts an argument into values and labels, with
`containers.py` for tables and `coordinates.py` for tensors. `layout.py` says which axis is which, `matching.py` orders
the entries of one, and `matrices.py` does both for square matrices. `codes.py` then reads the outcomes, with its errors
and warnings from `checks.py` and `recoding.py`.
"""
