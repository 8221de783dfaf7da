"""Draws against answers found another way, in Monte Carlo standard errors."""

import arviz as az
import numpy as np
import pymc as pm

LIMIT = 4.5


def draw(draws=2000, **options):
    """`pm.sample`, seeded and quiet, in this process."""
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, **{"tune": 300, "chains": 2, "cores": 1, "random_seed": 1} | quiet | options)


def assert_mean(chains, expected, error=0.0, min_ess=100):
    """`chains` is (chain, draw, ...); `error` is the standard error of `expected`."""
    chains = np.asarray(chains, float)
    expected, error = (np.broadcast_to(a, chains.shape[2:]).ravel() for a in (expected, error))
    for i, column in enumerate(np.moveaxis(chains.reshape(*chains.shape[:2], -1), -1, 0)):
        assert column.std() > 0, f"entry {i} never moves"
        ess = float(az.ess((column - column.mean()) / column.std(), method="mean"))
        assert ess > min_ess, f"entry {i} has an ESS of {ess:.0f}"
        gap = abs(column.mean() - expected[i]) / np.sqrt(column.var() / ess + error[i] ** 2)
        assert gap < LIMIT, f"entry {i}: {column.mean()} is {gap:.1f} standard errors from {expected[i]}"


def assert_moments(chains, reference, log_weights=None, min_ess=100):
    """Means and variances against independent, perhaps weighted, draws of shape (draw, ...)."""
    chains, reference = np.asarray(chains, float), np.asarray(reference, float)
    weights = np.ones(len(reference)) if log_weights is None else np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    centre = np.tensordot(weights, reference, 1)
    for ours, theirs in ((chains, reference), ((chains - centre) ** 2, (reference - centre) ** 2)):
        mean = np.tensordot(weights, theirs, 1)
        assert_mean(ours, mean, np.sqrt(np.tensordot(weights**2, (theirs - mean) ** 2, 1)), min_ess)
