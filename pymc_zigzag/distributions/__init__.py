"""The model parts that PyMC lacks."""

from pymc_zigzag.distributions.assignment import is_latent
from pymc_zigzag.distributions.parts import CensoredMvNormal, Choice, MultivariateProbit, Threshold
from pymc_zigzag.distributions.truncated import TruncatedMvNormal

__all__ = ["CensoredMvNormal", "Choice", "MultivariateProbit", "Threshold", "TruncatedMvNormal", "is_latent"]
