"""The metric of leapfrog steps: the parameters' precision given the rest, averaged over a tuning window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_zigzag.adaptation.state import ChainState

LARGEST_DENSE = 600  # parameters; beyond, the metric is diagonal
_DIFFERENCE = 1e-4  # the step over which the gradient is differenced, in conditional deviations
_PROBES = 32  # random directions, for the diagonal of a large curvature
_LEAST_GRADIENTS = 50  # fewer give too rough a mean square
_AGREEMENT = 1.5  # the factor within which the curvature is held to the gradient's mean square
_FLAT = 1e-8  # a curvature this much below the last may be rounding

Gradient = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False)
class MetricWindow(ChainState):
    """Sums over one tuning window."""

    curvature: np.ndarray | float  # of -log density: a matrix, or its diagonal
    squares: np.ndarray  # of the gradient
    points: int = 0  # terms in `curvature`
    gradients: int = 0  # terms in `squares`
    slopes: np.ndarray | float = 0.0  # the gradients at the `points`


def new_window(size: int) -> MetricWindow:
    return MetricWindow(curvature=0.0, squares=np.zeros(size))


def add_curvature(window: MetricWindow, gradient: Gradient, theta: np.ndarray, scales: np.ndarray) -> None:
    """Difference the gradient at θ. Differentiating the graph again would take far longer to compile."""
    base = gradient(theta)
    steps = _DIFFERENCE * scales
    if theta.size <= LARGEST_DENSE:
        curvature = np.array([base - gradient(theta + step) for step in np.diag(steps)]) / steps[:, None]
        curvature = (curvature + curvature.T) / 2
    else:
        # Hutchinson's estimate of the diagonal.
        probes = steps * np.random.default_rng(window.points).choice([-1, 1], (_PROBES, theta.size))
        curvature = np.mean([(base - gradient(theta + probe)) / probe for probe in probes], axis=0)
    if np.isfinite(curvature).all():
        window.curvature = window.curvature + curvature
        window.slopes = window.slopes + base
        window.points += 1


def local_curvature(gradient: Gradient, theta: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The size of each parameter's own curvature at θ, or what `scales` imply where it has none."""
    window = new_window(theta.size)
    add_curvature(window, gradient, theta, scales)
    own = _diagonal(_mean_curvature(window, scales))
    return np.where(own > _FLAT * scales**-2, own, scales**-2)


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


def conditional_scales(root: np.ndarray) -> np.ndarray:
    """Each parameter's standard deviation given the others, under the metric."""
    return root if root.ndim == 1 else (np.linalg.inv(root) ** 2).sum(0) ** -0.5
