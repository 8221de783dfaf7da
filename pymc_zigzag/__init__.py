"""Exact zigzag samplers for truncated Gaussians, as PyMC steps and on their own.

Every public name is here. docs/architecture.md says which folder does what.
"""

from pymc_zigzag.distributions import (
    CensoredMvNormal,
    Choice,
    CorrelationFactor,
    MultivariateProbit,
    Ranking,
    Threshold,
    TruncatedMvNormal,
)
from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.explanation import explain
from pymc_zigzag.graph import MovingWallsWarning
from pymc_zigzag.likelihood.compute import compute_log_likelihood
from pymc_zigzag.prediction.conditional_draws import sample_given
from pymc_zigzag.prediction.probabilities import probabilities
from pymc_zigzag.sampling import sample
from pymc_zigzag.steps import hooks as _hooks
from pymc_zigzag.steps.discrete import DiscreteZigzag
from pymc_zigzag.steps.exact import MarkovianZigzag, ZigzagHMC, ZigzagNUTS
from pymc_zigzag.steps.gibbs import ZigzagGibbs
from pymc_zigzag.steps.harmonic import HarmonicHMC
from pymc_zigzag.steps.midpoint import MidpointZigzag
from pymc_zigzag.steps.split import ZigzagSplitHMC
from pymc_zigzag.targets.gaussian import Kronecker, TruncatedGaussian
from pymc_zigzag.trajectories import Trajectory, hamiltonian_zigzag, record_trajectory

_hooks.install()

__all__ = [
    "CensoredMvNormal",
    "Choice",
    "CorrelationFactor",
    "DiscreteZigzag",
    "HarmonicHMC",
    "Kronecker",
    "MarkovianZigzag",
    "MidpointZigzag",
    "MovingWallsWarning",
    "MultivariateProbit",
    "Ranking",
    "Threshold",
    "Trajectory",
    "TruncatedGaussian",
    "TruncatedMvNormal",
    "UnsupportedModelError",
    "ZigzagGibbs",
    "ZigzagHMC",
    "ZigzagNUTS",
    "ZigzagSplitHMC",
    "compute_log_likelihood",
    "explain",
    "hamiltonian_zigzag",
    "probabilities",
    "record_trajectory",
    "sample",
    "sample_given",
]
