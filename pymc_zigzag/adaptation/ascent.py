"""Brings parameters in from a start that is thousands of standard deviations out, as with data in raw units.

Hamiltonian dynamics keeps its energy, so it would take hundreds of draws to lose so much. Tuning need not be
reversible, and can go uphill instead. It must not go all the way: a hierarchy's density has no top, only a funnel. So
only those parameters move that are themselves far out, and only while each step gains more than chance could explain.
"""

from collections.abc import Callable

import numpy as np

from pymc_zigzag.adaptation import metric

STEEP = 100.0  # a squared gradient, in units of the curvature: ten standard deviations of a normal
_LEAST_GAIN = 40.0  # in log density; a parameter that is that far out has 50 to gain
_MOST_STEPS = 50  # Newton's method on a log scale gains a fixed factor in each
_HALVINGS = 40  # of a step that overshoots
_DOUBLINGS = 6  # of one that falls short

DensityAndGradient = Callable[[np.ndarray], np.ndarray]  # the log density, and then its gradient


def climb(density_and_gradient: DensityAndGradient, theta: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """A far more probable θ, or None if θ is plausible as it is. `scales` are rough conditional deviations."""
    start = theta
    for _ in range(_MOST_STEPS):
        here = density_and_gradient(theta)
        density = here[0]
        gradient = here[1:].copy()
        curvature = metric.local_curvature(lambda at: density_and_gradient(at)[1:], theta, scales)
        step = np.where(gradient**2 > STEEP * curvature, gradient / curvature, 0.0)
        if not step.any():
            break
        length, reached = _search(lambda at: density_and_gradient(at)[0], theta, step, density)
        if not reached - density > _LEAST_GAIN + np.count_nonzero(step):
            break
        theta = theta + length * step
        scales = curvature**-0.5
    return None if theta is start else theta


def _search(
    log_density: Callable[[np.ndarray], float], theta: np.ndarray, step: np.ndarray, density: float
) -> tuple[float, float]:
    """The best multiple of the step, to within a factor of two, and the log density there."""
    best = 0.0
    highest = density
    for factor, attempts in ((2.0, _DOUBLINGS), (0.5, _HALVINGS)):
        length = 1.0 if factor > 1 else 0.5
        for _ in range(attempts):
            value = log_density(theta + length * step)
            if highest < value < np.inf:
                best = length
                highest = value
            elif best or factor > 1:
                break
            length *= factor
    return best, highest
