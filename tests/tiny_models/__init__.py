"""Seeded tiny models, each with a posterior found without the package. With few rows every Jacobian matters.

A model is written once, as a function of a *world* (`worlds.py`). In PyMC's it becomes a model; in NumPy's it draws
from the prior and weighs the draws by the likelihood. `generator.py` puts models together, from `means.py`, `noises.py`
and `outcomes.py`. `judge.py` compares a long run with the weighted draws.
"""
