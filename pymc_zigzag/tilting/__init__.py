"""Botev's minimax tilting (2017): a Gaussian's probability in a region, and independent draws from it.

Read `box.py` first, then `saddle.py` and `proposal.py`: they are the kernels that all else shares. `rectangle.py`
integrates many small boxes, and `normaliser.py` does so with a gradient. `many_boxes.py`, `few_factors.py` and
`quadrants.py` are faster, for the boxes that they take, and `masses.py` chooses among them. `many_draws.py` draws once
in each of many boxes. `envelope.py` takes one region of any shape, for `draws.py` and `probability.py`, whose error
`corners.py` completes. Arrays go in and come out; nothing here knows of targets or of PyMC.
"""
