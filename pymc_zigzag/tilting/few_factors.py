"""The mass of boxes under a covariance Λ Λᵀ + diag(d²) with one or two factors, by quadrature over those.

Given the factors the coordinates are independent. The integrand is smooth and log-concave, so the trapezoidal rule
converges fast, and its nodes can be taken outward from the mode for as long as they matter.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, raw
from pymc_zigzag.jit.elementary import absolute
from pymc_zigzag.jit.simd import SINGLE_WIDTH, WIDTH, if_below, load, maximum, minimum, singles, splat, total
from pymc_zigzag.jit.singles import LEAST_TAIL, rough_exp, rough_log, rough_scaled_tail
from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.tilting.abreast import lane_moments

_FEWEST_COORDINATES = {1: 6, 2: 12}  # by the number of factors; for fewer, Sobol points are as cheap
_ROUNDING = 1e-9  # in a correlation
_SHARPEST = 4.0  # loading, in units of its coordinate's own deviation
_NARROWEST = 0.02
_FARTHEST = 300.0  # of minus the log mass; beyond, single precision would show
_STEP = 0.85  # between nodes, in standard deviations at the mode
_STEP_ON_AN_EDGE = 1.9  # and at most so many of the least that they are anywhere
_NEGLIGIBLE = 11.0  # a drop in the log integrand
_NEWTON_STEPS = 30
_ENDLESS = 1e4


class Factors(NamedTuple):
    loadings: np.ndarray  # a row for each factor
    deviations: np.ndarray


def fit_factors(cov: np.ndarray) -> Factors | None:
    """The fewest that give this covariance, if it has a number of coordinates for which they pay."""
    scales = np.sqrt(cov.diagonal())
    correlation = cov / np.outer(scales, scales)
    for rank in (rank for rank, fewest in _FEWEST_COORDINATES.items() if len(cov) >= fewest):
        common = correlation.copy()
        thirds = [np.arange(first, len(cov), 3) for first in range(3)]
        for own, a, b in (thirds[i:] + thirds[:i] for i in range(3)):
            left, values, right = np.linalg.svd(correlation[np.ix_(b, a)])
            inverse = right[:rank].T / np.maximum(values[:rank], _ROUNDING) @ left[:, :rank].T
            common[own, own] = (correlation[np.ix_(own, a)] @ inverse * correlation[np.ix_(own, b)]).sum(1)
        values, vectors = np.linalg.eigh(common)
        loadings = vectors[:, -rank:] * np.sqrt(values[-rank:].clip(0))
        variances = 1 - (loadings**2).sum(1)
        is_sound = (variances > 1 / (1 + _SHARPEST**2)).all()
        if is_sound and abs(loadings @ loadings.T + np.diag(variances) - correlation).max() < _ROUNDING:
            return Factors(loadings.T[::-1] * scales, np.sqrt(variances) * scales)
    return None


class _Row(NamedTuple):
    """In units of each coordinate's own deviation, and padded with free coordinates."""

    size: int
    first: Buffer  # the loadings
    second: Buffer
    lower: Buffer
    upper: Buffer


def log_masses_by_factors(factors: Factors, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For centred boxes (n, k). The result is NaN for one that is narrow or very far out."""
    count, size = lower.shape
    stride = -(-size // SINGLE_WIDTH) * SINGLE_WIDTH
    loadings = np.zeros((2, stride))
    loadings[: len(factors.loadings), :size] = factors.loadings / factors.deviations
    doubles = _Row(stride, loadings[0], loadings[1], np.full(stride, -FAR), np.full(stride, FAR))
    rough = _Row(stride, *(vector.clip(-_ENDLESS, _ENDLESS).astype(np.float32) for vector in doubles[1:]))
    result = np.empty(count)
    _each_row(lower, upper, 1 / factors.deviations, len(factors.loadings), doubles, rough, result)
    return result


@kernel
def _curvature(row: _Row, x: float, y: float) -> tuple[float, float, float, float, float]:
    """The log integrand's two slopes at (x, y), and minus its second derivatives: xx, xy and yy."""
    by_x = by_y = xx = xy = yy = splat(0.0)
    for i in range(0, row.size, WIDTH):
        first = load(row.first, i)
        second = load(row.second, i)
        offset = x * first + y * second
        _, mean, variance = lane_moments(load(row.lower, i) - offset, load(row.upper, i) - offset)
        bend = minimum(maximum(1.0 - variance, 0.0), 1.0)
        by_x = by_x + mean * first
        by_y = by_y + mean * second
        xx = xx + bend * first * first
        xy = xy + bend * first * second
        yy = yy + bend * second * second
    return total(by_x) - x, total(by_y) - y, 1 + total(xx), total(xy), 1 + total(yy)


@inline
def _log_integrand(row: _Row, is_two_sided: bool, x: float, y: float) -> float:
    logs = singles(0.0)
    for i in range(0, row.size, SINGLE_WIDTH):
        offset = x * load(row.first, i) + y * load(row.second, i)
        near = maximum(load(row.lower, i) - offset, offset - load(row.upper, i))
        scale = 0.5 * maximum(near, 0.0) * near
        scaled = rough_scaled_tail(absolute(near))
        mass = if_below(near, 0.0, 1.0 - scaled * rough_exp(maximum(-0.5 * near * near, -60.0)), scaled)
        if is_two_sided:
            far = maximum(load(row.upper, i) - offset, offset - load(row.lower, i))
            mass = maximum(
                mass - rough_scaled_tail(far) * rough_exp(maximum(scale - 0.5 * far * far, -60.0)), LEAST_TAIL
            )
        logs = logs + rough_log(mass) - scale
    return total(logs) - 0.5 * (x * x + y * y)


@kernel
def _along_line(row: _Row, is_two_sided: bool, x: float, y: float, step: float, top: float) -> tuple[float, float]:
    """The sum of the integrand over exp(`top`) at x and all steps from it; and where on that line it is highest."""
    summed = 0.0
    highest = -math.inf
    best = x
    for direction in (step, -step):
        place = x if direction > 0 else x - step
        last = -math.inf if direction > 0 else highest
        while True:
            value = _log_integrand(row, is_two_sided, place, y) - top
            summed += math.exp(value)
            if value > highest:
                highest = value
                best = place
            if not (value > -_NEGLIGIBLE or value > last):
                break
            last = value
            place += direction
    return summed, best


@kernel
def _integrate(doubles: _Row, rough: _Row, rank: int, is_two_sided: bool, sharpest: tuple[float, float]) -> float:
    x = y = 0.0
    xx = determinant = 1.0
    is_found = False
    for _ in range(_NEWTON_STEPS):
        by_x, by_y, xx, xy, yy = _curvature(doubles, x, y)
        determinant = xx * yy - xy * xy
        dx = (yy * by_x - xy * by_y) / determinant
        dy = (xx * by_y - xy * by_x) / determinant
        x += dx
        y += dy
        is_found = dx * by_x + dy * by_y < 0.01
        if is_found:
            break
    top = _log_integrand(rough, is_two_sided, x, y)
    if not (is_found and top > -_FARTHEST):
        return math.nan
    along = min(_STEP / math.sqrt(xx), sharpest[0])
    summed, _ = _along_line(rough, is_two_sided, x, y, along, top)
    if rank == 1:
        return top + math.log(summed * along) - 0.5 * math.log(2 * math.pi)
    across = min(_STEP / math.sqrt(determinant / xx), sharpest[1])
    for direction in (across, -across):
        line = 1.0
        best = x
        height = y
        while line > math.exp(1 - _NEGLIGIBLE):
            height += direction
            line, best = _along_line(rough, is_two_sided, best, height, along, top)
            summed += line
    return top + math.log(summed * along * across / (2 * math.pi))


@entry
def _each_row(
    lower: np.ndarray, upper: np.ndarray, units: np.ndarray, rank: int, doubles: _Row, rough: _Row, result: np.ndarray
) -> None:
    xx = yy = 1.0
    for i in range(doubles.size):
        xx += doubles.first[i] ** 2
        yy += doubles.second[i] ** 2
    sharpest = _STEP_ON_AN_EDGE / math.sqrt(xx), _STEP_ON_AN_EDGE / math.sqrt(yy)
    for row in range(len(result)):
        narrowest = math.inf
        for i in range(len(units)):
            rough.lower[i] = max(lower[row, i] * units[i], -_ENDLESS)
            rough.upper[i] = min(upper[row, i] * units[i], _ENDLESS)
            doubles.lower[i] = lower[row, i] * units[i]
            doubles.upper[i] = upper[row, i] * units[i]
            narrowest = min(narrowest, doubles.upper[i] - doubles.lower[i])
        is_two_sided = narrowest < _ENDLESS / 2
        is_wide = narrowest > _NARROWEST
        result[row] = _integrate(raw(doubles), raw(rough), rank, is_two_sided, sharpest) if is_wide else math.nan
