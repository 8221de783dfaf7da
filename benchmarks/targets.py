"""The truncated Gaussians on which speed is measured."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

import pymc_zigzag as zz

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import phylogeny


class Case(NamedTuple):
    """The precision is the Kronecker product of one or two factors."""

    mean: np.ndarray
    factors: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray

    def target(self) -> zz.TruncatedGaussian:
        precision = zz.Kronecker(*self.factors) if len(self.factors) > 1 else self.factors[0]
        return zz.TruncatedGaussian(self.mean, precision, lower=self.lower, upper=self.upper)

    def widest(self) -> tuple[np.ndarray, float]:
        """The principal component before truncation, and its deviation λ_min^(-1/2)."""
        direction, least = np.ones(1), 1.0
        for values, vectors in map(np.linalg.eigh, self.factors):
            direction, least = np.kron(direction, vectors[:, 0]), least * values[0]
        return direction, least**-0.5


def _inverse(matrix: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(matrix)
    return (inverse + inverse.T) / 2


def _above(floor: float, cov: np.ndarray) -> Case:
    return Case(np.zeros(len(cov)), (_inverse(cov),), np.full(len(cov), floor), np.full(len(cov), np.inf))


def compound_symmetric(size: int, rho: float, scales: np.ndarray | float = 1.0) -> Case:
    """One common correlation, on the positive orthant (the paper's section 4.3)."""
    return _above(0.0, ((1 - rho) * np.eye(size) + rho) * np.outer(scales, scales))


def rotated(size: int, rho: float) -> Case:
    """The same spectrum along a random direction, with no walls (the supplement)."""
    axis = np.random.default_rng(1).normal(size=size)
    return _above(-np.inf, (1 - rho) * np.eye(size) + rho * size * np.outer(axis, axis) / (axis @ axis))


def unstructured(size: int) -> Case:
    factor = np.random.default_rng(size).normal(size=(size, 2 * size))
    return _above(0.0, 0.5 * factor @ factor.T / (2 * size) + 0.5)


def phylogenetic(folder: Path | None = None, taxa: int = 535, binary: int = 21) -> Case:
    """The binary traits' latents given the continuous traits, from files or else simulated."""
    if folder is None:
        v, traits, gamma = phylogeny.simulate(taxa, binary, 3)
    else:
        v, traits, gamma = phylogeny.read(folder / "tree.nwk", folder / "traits.csv", folder / "trait_covariance.csv")
    hidden = phylogeny.is_binary(traits)
    signs, seen = traits.to_numpy()[:, hidden].ravel(), traits.to_numpy()[:, ~hidden]
    mean = seen @ np.linalg.solve(gamma[~hidden][:, ~hidden], gamma[~hidden][:, hidden])
    factors = _inverse(v), _inverse(gamma)[hidden][:, hidden]
    return Case(mean.ravel(), factors, np.where(signs == 1, 0, -np.inf), np.where(signs == 0, 0, np.inf))


def autoregressive(size: int, rho: float) -> scipy.sparse.sparray:
    """The precision of a stationary AR(1) process with unit variance."""
    diagonal, beside = np.r_[1, np.full(size - 2, 1 + rho**2), 1], np.full(size - 1, -rho)
    return scipy.sparse.diags_array([beside, diagonal, beside], offsets=(-1, 0, 1)) / (1 - rho**2)
