"""A metric for a few global parameters beside many local ones, which depend on each other only through those.

The curvature is then a dense corner and a diagonal, joined by a *border*. Under this metric a step in an intercept
takes its group effects along, where a diagonal one would leave them behind on a ridge.
"""

from dataclasses import dataclass

import numpy as np

from pymc_zigzag.adaptation import metric
from pymc_zigzag.adaptation.state import ChainState

_PROBES = 4  # at each point; one would be exact if the locals were independent
_LEAST_LEFT = 0.02  # of a direction's curvature, once the locals follow it
_LEFT_IF_CONFOUNDED = 0.25


@dataclass(eq=False)
class BorderWindow(ChainState):
    """Sums over one tuning window, beside those of the corner."""

    locals: metric.MetricWindow
    border: np.ndarray | float = 0.0


def add_bordered_curvature(
    corner: metric.MetricWindow, rest: BorderWindow, gradient: metric.Gradient, theta: np.ndarray, scales: np.ndarray
) -> None:
    leading = corner.squares.size
    base = gradient(theta)
    rows = metric.differences(gradient, theta, base, scales[:leading])
    diagonal = metric.probed_diagonal(gradient, theta, base, scales[leading:], corner.points, _PROBES)
    if np.isfinite(rows).all() and np.isfinite(diagonal).all():
        corner.add((rows[:, :leading] + rows[:, :leading].T) / 2, base[:leading])
        rest.locals.add(diagonal, base[leading:])
        rest.border = rest.border + rows[:, leading:]


def bordered_root(corner: metric.MetricWindow, rest: BorderWindow, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root's full columns, and all conditional deviations. Those of the locals are the rest of its diagonal."""
    leading = corner.squares.size
    deviations = metric.covariance_root(rest.locals, scales[leading:])
    if not (leading and corner.points):
        return np.eye(scales.size, leading) * scales[:leading], np.append(scales[:leading], deviations)
    root = metric.covariance_root(corner, scales[:leading])
    # In units that whiten both parts, the border's singular values are canonical correlations.
    left, correlations, right = np.linalg.svd(root.T @ (rest.border / corner.points) * deviations, full_matrices=False)
    # One above 1 shows that the locals explain each other too, as crossed effects do.
    unexplained = np.clip(abs(1 - correlations**2), _LEAST_LEFT, np.where(correlations > 1, _LEFT_IF_CONFOUNDED, 1))
    followed = correlations / np.maximum(correlations**2, 1)
    widening = np.eye(leading) + left * (unexplained**-0.5 - 1) @ left.T
    following = -deviations[:, None] * (right.T * followed @ left.T)
    return np.vstack([root, following]) @ widening, np.append(metric.conditional_scales(root), deviations)
