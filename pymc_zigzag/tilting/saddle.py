"""The tilt under which a proposal's largest weight is least: the saddle point of Botev's ψ (2017, section 3).

With C the box's factor, the saddle point has z = Cᵀp and tilt (Cᵀ - I) p, where p is the mean of a standard normal on
the box shifted by (CCᵀ - I) p. Any other tilt gives the same integral and the same draws, at a higher cost.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import check_signals, kernel, raw
from pymc_zigzag.jit.tails import FAR, PEAK
from pymc_zigzag.tilting.box import LARGE, Box, add_multiple
from pymc_zigzag.tilting.moments import moments

_MOST_TRIALS = 200  # of a step's length, in all; an easy box takes five
_SHORTEST_STEP = 1e-6  # as a share of Newton's; if even that gains nothing, only rounding is left


class Newton(NamedTuple):
    """Scratch memory for the search for p."""

    coupling: np.ndarray  # CCᵀ - I
    system: np.ndarray  # the Jacobian of `gap`, negated
    means: np.ndarray  # the best p so far
    trial: np.ndarray
    step: np.ndarray
    gap: np.ndarray  # the means on the box that `trial` shifts, less `trial`
    variances: np.ndarray  # on that box


def new_newton(size: int) -> Newton:
    return Newton(*np.zeros((2, size, size)), *np.zeros((5, size)))


@kernel
def first_guess(box: Box, size: int, newton: Newton) -> None:
    """Prepare the search for a new factor."""
    columns = newton.system
    for i in range(size):
        newton.means[i] = 0.0
        for j in range(i + 1):
            columns[j, i] = box.factor[i, j]
            newton.coupling[i, j] = 0.0
        for j in range(i + 1):
            add_multiple(raw(newton.coupling[i]), box.factor[i, j], raw(columns[j]), j, i + 1)
        newton.coupling[i, i] -= 1
        for j in range(i):
            newton.coupling[j, i] = newton.coupling[i, j]


@kernel
def find_tilt(box: Box, size: int, newton: Newton, tolerance: float) -> None:
    """Set `box.tilt` by damped Newton steps, until the squared gap, in units of the tilt, is below `tolerance`."""
    best = np.inf
    length = 1.0
    for i in range(size):
        newton.step[i] = 0.0
    for _ in range(_MOST_TRIALS):
        error = _try_step(box, size, newton, length)
        if not error < best:
            length /= 4
            if length < _SHORTEST_STEP:
                break
            continue
        best = error
        length = 1.0
        for i in range(size):
            newton.means[i] = newton.trial[i]
        if error * (1 + newton.coupling[size - 1, size - 1]) < tolerance:
            break
        for i in range(size):
            newton.step[i] = newton.gap[i]
            for j in range(size):
                newton.system[i, j] = (1 - newton.variances[i]) * newton.coupling[i, j] + (i == j)
        _solve(newton.system, newton.step, size)
    for j in range(size):
        box.tilt[j] = 0.0
        for i in range(j + 1, size):
            box.tilt[j] += box.factor[i, j] * newton.means[i]


@kernel
def _try_step(box: Box, size: int, newton: Newton, length: float) -> float:
    """The squared gap at this share of the step."""
    error = 0.0
    for i in range(size):
        newton.trial[i] = newton.means[i] + length * newton.step[i]
    for i in range(size):
        offset = 0.0
        for j in range(size):
            offset += newton.coupling[i, j] * newton.trial[j]
        _, mean, newton.variances[i] = moments(box.lower[i] - offset, box.upper[i] - offset)
        newton.gap[i] = mean - newton.trial[i]
        error += newton.gap[i] ** 2
    return error


@kernel
def _solve(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """In place, without pivoting: the matrix is a positive definite one with its rows or its columns scaled."""
    for j in range(size):
        if size >= LARGE:
            check_signals()
        for i in range(j + 1, size):
            ratio = matrix[i, j] / matrix[j, j]
            vector[i] -= ratio * vector[j]
            add_multiple(raw(matrix[i]), -ratio, raw(matrix[j]), j + 1, size)
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]


@kernel
def pull_back_tilt(box: Box, size: int, newton: Newton, to_tilt: np.ndarray, gradient: np.ndarray) -> None:
    """Turn a derivative `to_tilt` into derivatives in the box that has this tilt, by the implicit function theorem.

    They are added to `gradient`, whose columns are those of the factor, then the lower bounds and the upper ones.
    """
    _try_step(box, size, newton, 0.0)
    p = newton.means
    adjoint = newton.step
    for i in range(size):
        adjoint[i] = 0.0
        for j in range(i):
            adjoint[i] += box.factor[i, j] * to_tilt[j]
            gradient[i, j] += p[i] * to_tilt[j]
        for j in range(size):
            newton.system[j, i] = (1 - newton.variances[i]) * newton.coupling[i, j] + (i == j)
    _solve(newton.system, adjoint, size)
    for i in range(size):
        offset = 0.0
        for j in range(size):
            offset += newton.coupling[i, j] * p[j]
        a, b = box.lower[i] - offset, box.upper[i] - offset
        log_mass, mean, variance = moments(a, b)
        if box.lower[i] > -FAR:
            gradient[i, size] += adjoint[i] * PEAK * math.exp(-0.5 * a * a - log_mass) * (mean - a)
        if box.upper[i] < FAR:
            gradient[i, size + 1] += adjoint[i] * PEAK * math.exp(-0.5 * b * b - log_mass) * (b - mean)
        adjoint[i] *= 1 - variance  # now the derivative in the offset, negated
    for j in range(size):
        along_p = along_adjoint = 0.0
        for i in range(j, size):
            along_p += box.factor[i, j] * p[i]
            along_adjoint += box.factor[i, j] * adjoint[i]
        for i in range(j + 1, size):
            gradient[i, j] -= adjoint[i] * along_p + p[i] * along_adjoint


@kernel
def bound_weights(box: Box, size: int, peak: np.ndarray) -> float:
    """Adjust the tilt so that the log weight is stationary at z = `peak`, and return its value there.

    The log weight is concave in z. So that is its maximum, however far from the saddle point the search has stopped.
    """
    bound = 0.0
    for i in range(size):
        box.tilt[i] = 0.0
    for i in range(size - 1, -1, -1):
        offset = box.tilt[i]
        for j in range(i):
            offset += box.factor[i, j] * peak[j]
        log_mass, mean, _ = moments(box.lower[i] - offset, box.upper[i] - offset)
        bound += log_mass + box.tilt[i] * (0.5 * box.tilt[i] - peak[i])
        add_multiple(raw(box.tilt), mean, raw(box.factor[i]), 0, i)
    return bound
