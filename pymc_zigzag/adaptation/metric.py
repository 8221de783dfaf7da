"""The metric of leapfrog steps: the parameters' precision given the rest, averaged over a tuning window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_zigzag.adaptation.state import ChainState

LARGEST_DENSE = 600  # parameters; beyond, the metric is diagonal
_DIFFERENCE = 1e-4  # the step over which the gradient is differenced, in conditional deviations
_PROBES = 32  # random directions, for the diagonal of a large curvature
_MOST_EXACT = 150  # parameters whose own curvatures are found one by one
_LEAST_GRADIENTS = 50  # fewer give too rough a mean square
_AGREEMENT = 1.5  # the factor within which the curvature is held to the gradient's mean square
_FLAT = 1e-8  # a curvature this much below the last may be rounding
_RIDGE = 7  # conditional deviations; the length of a longer column of the root is checked
_TOO_STEEP, _STEEP_ENOUGH = 25, 2  # the curvature over a column's whole length, which is 1 under a perfect metric
_MOST_NARROWINGS = 12

Gradient = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False)
class MetricWindow(ChainState):
    """Sums over one tuning window."""

    curvature: np.ndarray | float  # of -log density: a matrix, or its diagonal
    squares: np.ndarray  # of the gradient
    points: int = 0  # terms in `curvature`
    gradients: int = 0  # terms in `squares`
    slopes: np.ndarray | float = 0.0  # the gradients at the `points`

    def add(self, curvature: np.ndarray, gradient: np.ndarray) -> None:
        self.curvature = self.curvature + curvature
        self.slopes = self.slopes + gradient
        self.points += 1


def new_window(size: int) -> MetricWindow:
    return MetricWindow(curvature=0.0, squares=np.zeros(size))


def differences(gradient: Gradient, theta: np.ndarray, base: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The leading rows of the curvature, one for each scale. `base` is the gradient at θ.

    Differentiating the graph again would take far longer to compile.
    """
    steps = _DIFFERENCE * scales
    rows = [base - gradient(theta + step) for step in steps[:, None] * np.eye(steps.size, theta.size)]
    return np.reshape(rows, (steps.size, theta.size)) / steps[:, None]


def probed_diagonal(
    gradient: Gradient, theta: np.ndarray, base: np.ndarray, scales: np.ndarray, seed: int, count: int = _PROBES
) -> np.ndarray:
    """Hutchinson's estimate of the curvature's trailing diagonal entries, one for each scale."""
    held = theta.size - scales.size
    probes = _DIFFERENCE * scales * np.random.default_rng(seed).choice([-1, 1], (count, scales.size))
    changes = [(base - gradient(theta + np.append(np.zeros(held), probe)))[held:] / probe for probe in probes]
    return np.mean(changes, axis=0)


def add_curvature(window: MetricWindow, gradient: Gradient, theta: np.ndarray, scales: np.ndarray) -> None:
    base = gradient(theta)
    if theta.size <= LARGEST_DENSE:
        curvature = differences(gradient, theta, base, scales)
        curvature = (curvature + curvature.T) / 2
    else:
        curvature = probed_diagonal(gradient, theta, base, scales, window.points)
    if np.isfinite(curvature).all():
        window.add(curvature, base)


def local_curvature(gradient: Gradient, theta: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The size of each parameter's own curvature at θ, or what `scales` imply where it has none."""
    base = gradient(theta)
    if theta.size <= _MOST_EXACT:
        own = _diagonal(differences(gradient, theta, base, scales))
    else:
        own = _diagonal(probed_diagonal(gradient, theta, base, scales, seed=0))
    return np.where(np.isfinite(own).all() & (own > _FLAT * scales**-2), own, scales**-2)


def _mean_curvature(window: MetricWindow, scales: np.ndarray) -> np.ndarray:
    return np.asarray(window.curvature / window.points if window.points else scales**-2)


def _diagonal(curvature: np.ndarray) -> np.ndarray:
    return abs(curvature.diagonal() if curvature.ndim == 2 else curvature)


def covariance_root(window: MetricWindow, scales: np.ndarray) -> np.ndarray:
    """A square root of the metric's inverse, or its diagonal. `scales` serve where the window says nothing."""
    curvature = _mean_curvature(window, scales)
    own = _diagonal(curvature)
    last = scales**-2
    # Near the mass the gradient's mean square has the same expectation, and also sees kinks and heavy tails.
    square = window.squares / max(window.gradients, 1)
    diagonal = own
    if window.gradients >= _LEAST_GRADIENTS:
        diagonal = np.clip(own, square / _AGREEMENT, square * _AGREEMENT)
        # A gradient that keeps its sign measures the distance to the mass. To follow it would stall the chain.
        drifting = (window.slopes / max(window.points, 1)) ** 2 > square / 2
        diagonal = np.where(drifting & (own > _FLAT * last), np.minimum(diagonal, own), diagonal)
    # No curvature to speak of means a straight slope, or else a parameter far wider than it was thought to be.
    unknown = np.where(square > 0, np.clip(square, _FLAT * last, last), last)
    scales = np.where(diagonal > _FLAT * last, diagonal, unknown) ** -0.5
    if curvature.ndim == 1:
        return scales
    units = np.maximum(own, 0.25 * scales**-2) ** -0.5
    correlation = np.clip(curvature * np.outer(units, units), -1, 1)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    # A negative eigenvalue shows how far the small ones can be trusted.
    return scales[:, None] * vectors / np.sqrt(np.maximum(abs(values), max(-values[0], _FLAT)))


def narrowed(root: np.ndarray, scales: np.ndarray, gradient: Gradient, theta: np.ndarray) -> np.ndarray:
    """The root, with no column far longer than the density is wide.

    A ridge that only kinks confine, as Laplace priors do for collinear covariates, has no curvature at any one point.
    """
    root = root.copy()
    for j in np.flatnonzero(np.linalg.norm(root / scales[:, None], axis=0) > _RIDGE):
        column = root[:, j]
        most = _TOO_STEEP
        for _ in range(_MOST_NARROWINGS):
            steepness = (gradient(theta - column) - gradient(theta + column)) @ column / 2
            if steepness < most:
                break
            column /= np.sqrt(min(steepness, _TOO_STEEP)) if steepness < np.inf else _STEEP_ENOUGH
            most = _STEEP_ENOUGH
    return root


def conditional_scales(root: np.ndarray) -> np.ndarray:
    """Each parameter's standard deviation given the others, under the metric."""
    return root if root.ndim == 1 else (np.linalg.inv(root) ** 2).sum(0) ** -0.5
