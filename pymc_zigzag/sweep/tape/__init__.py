"""From a recorder's registers to calls that compute them, and their derivatives. A new model needs no compilation.

Read `program.py` first. `schedule.py` orders the work, `scalar.py` and `vector.py` have the kernels for few and for
many operations of one kind, and `matrices.py` calls LAPACK.
"""
