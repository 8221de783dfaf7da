"""The compiled Gibbs sweep of `ZigzagGibbs`. Nothing here knows PyTensor.

A model arrives as a `Structure` (read `structure.py` first). `planner.py` chooses among the `moves/`, `plan.py` gives
them their memory from `runtime/`, and `chain.py` runs and tunes them. `algebra/` has their products, and
`tape/` computes what depends on the parameters.
"""
