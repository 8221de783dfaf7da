"""The distributions that PyMC lacks: outcomes of a Gaussian latent, a truncated Gaussian and an LKJ prior.

Read `probit.py` first, then `outcomes.py`, which says how each outcome constrains its latent. `data/` reads the user's
tables, and `wiring/` joins an outcome to the model. Importing this wraps `pm.observe` (`wiring/observe.py`).
"""

import pymc_zigzag.distributions.wiring.observe  # noqa: F401
from pymc_zigzag.distributions.censored import CensoredMvNormal
from pymc_zigzag.distributions.choices import Choice, Ranking
from pymc_zigzag.distributions.correlation import CorrelationFactor
from pymc_zigzag.distributions.latent_tag import is_latent
from pymc_zigzag.distributions.probit import MultivariateProbit, Threshold
from pymc_zigzag.distributions.truncated import TruncatedMvNormal

__all__ = [
    "CensoredMvNormal",
    "Choice",
    "CorrelationFactor",
    "MultivariateProbit",
    "Ranking",
    "Threshold",
    "TruncatedMvNormal",
    "is_latent",
]
