"""The integral of `rectangle.py` for sixteen boxes at once, in single precision. `abreast.py` prepares them."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.stats

from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, raw, shift
from pymc_zigzag.jit.elementary import exp, flip_digits
from pymc_zigzag.jit.simd import SINGLE_WIDTH, WIDTH, below, if_below, load, maximum, minimum, singles, splat, store
from pymc_zigzag.jit.singles import LEAST_TAIL, rough_exp, rough_quantile, rough_radius, rough_tail
from pymc_zigzag.tilting.abreast import BoxLanes, at, new_box_lanes, order_and_factorise, put, tilt

FEWEST_POINTS = 16
MOST_IN_SINGLES = 2**12  # with more, single precision would show

_PASS = FEWEST_POINTS  # so many advance together
_SPAN = _PASS * SINGLE_WIDTH
_ENDLESS = 1e4
_LARGEST_EXPONENT = 40.0
_LEAST_WEIGHT = 1e-15  # beside one of about 1; smaller products would be slow
_NODES = 48  # for two coordinates


class Boxes(NamedTuple):
    """Centred Gaussians within bounds, one for each row. A coordinate with lower == upper counts with its density."""

    cov: np.ndarray  # a few matrices
    which: np.ndarray  # of them each row has
    lower: np.ndarray
    upper: np.ndarray

    def take(self, rows: np.ndarray) -> "Boxes":
        return Boxes(self.cov, self.which[rows], self.lower.take(rows, axis=0), self.upper.take(rows, axis=0))

    def keys(self) -> np.ndarray:
        """A row of numbers for each, equal for those of one mass."""
        if len(self.cov) == 1:
            return np.hstack([self.lower, self.upper])
        # A few matrices for many rows are told apart by their numbers, which are shorter.
        are_few = len(self.cov) < len(self.which)
        covariances = self.which[:, None] if are_few else self.cov.reshape(len(self.cov), -1)[self.which]
        return np.hstack([self.lower, self.upper, covariances])


class _Rule(NamedTuple):
    most: int  # points
    points: Buffer  # by coordinate, between 1 and 2
    weights: Buffer


class _Tile(NamedTuple):
    """Each entry is sixteen singles, one for each box. The last five have such an entry for each point of a pass."""

    size: int
    factor: Buffer
    lower: Buffer  # less what the tilts add
    upper: Buffer
    tilts: Buffer
    means: Buffer
    units: Buffer  # the reciprocal of each interval's mass at the saddle
    digits: Buffer
    sums: Buffer
    normals: Buffer  # by coordinate; less its tilt
    signs: Buffer
    chances: Buffer
    weights: Buffer
    exponents: Buffer


class _Rows(NamedTuple):
    size: int
    cov: Buffer
    which: Buffer  # covariance each row has
    lower: Buffer
    upper: Buffer
    digits: Buffer
    points: Buffer
    order: Buffer  # in which its coordinates are read
    taken: Buffer  # and then taken
    keeps_order: bool


def _new_tile(size: int) -> _Tile:
    lengths = {"factor": size**2, "sums": 1, "normals": size * _PASS} | dict.fromkeys(_Tile._fields[-4:], _PASS)
    return _Tile(size, *(np.zeros(SINGLE_WIDTH * lengths.get(name, size), np.float32) for name in _Tile._fields[1:]))


@functools.cache
def _rules(size: int) -> tuple[_Rule, _Rule]:
    """Sobol's points; and for an integral over one coordinate, the trapezoidal rule after Sidi's transformation."""
    sobol = 1 + scipy.stats.qmc.Sobol(size, rng=0, bits=23).random(MOST_IN_SINGLES).T
    angles = 2 * np.pi * (np.arange(_NODES) + 0.5) / _NODES
    nodes = 1 + (angles - np.sin(angles)) / (2 * np.pi)
    return (
        _Rule(MOST_IN_SINGLES, np.array(sobol, np.float32, order="C"), np.ones(MOST_IN_SINGLES, np.float32)),
        _Rule(_NODES, nodes.astype(np.float32), (1 - np.cos(angles)).astype(np.float32)),
    )


class ManyBoxes:
    """For so many rows of one size. Like rows should be adjacent."""

    def __init__(self, count: int, size: int) -> None:
        # Each row shifts the points in its own way, so that the errors of similar rows do not add up.
        self._digits = 1 + np.random.default_rng(0).random(count * size, np.float32)
        self._as_given = np.tile(np.arange(size, dtype=np.int16), count)

    def best_order(self, boxes: Boxes) -> np.ndarray:
        """That in which a call takes each row's coordinates, unless it is given one."""
        return self._masses_and_order(boxes, np.full(len(boxes.which), FEWEST_POINTS), None)[1]

    def __call__(self, boxes: Boxes, points: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
        """Each row's log mass, or NaN for one that needs more care. The bounds are at most `FAR`.

        `points` are powers of two, from `FEWEST_POINTS` on. In a fixed `order` the error is smooth in the box.
        """
        return self._masses_and_order(boxes, points, order)[0]

    def _masses_and_order(
        self, boxes: Boxes, points: np.ndarray, order: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        cov, which, lower, upper = boxes
        count, size = lower.shape
        read = self._as_given if order is None else order
        taken = read.copy()
        bounds = lower.ravel(), upper.ravel()
        rows = _Rows(size, cov.ravel(), which, *bounds, self._digits, points, read, taken, order is not None)
        result = np.empty(count + SINGLE_WIDTH)
        _each_tile(count, rows, new_box_lanes(size), _new_tile(size), *_rules(size), result)
        return result[:count], taken


@kernel
def _prepare(rows: _Rows, first: int, last: int, boxes: BoxLanes, digits: Buffer) -> tuple[int, int]:
    """Read eight rows, of which any beyond the `last` repeat it, and `order_and_factorise` them."""
    size = rows.size
    for lane in range(WIDTH):
        start = min(first + lane, last) * size
        cov = shift(rows.cov, rows.which[start // size] * size * size)
        order = shift(rows.order, start)
        for i in range(size):
            boxes.lower[i * WIDTH + lane] = rows.lower[start + order[i]]
            boxes.upper[i * WIDTH + lane] = rows.upper[start + order[i]]
            boxes.order[i * WIDTH + lane] = order[i]
            digits[i * SINGLE_WIDTH + lane] = rows.digits[start + i]
            for j in range(size):
                boxes.factor[(i * size + j) * WIDTH + lane] = cov[order[i] * size + order[j]]
    span = order_and_factorise(boxes, rows.keeps_order)
    for lane in range(0 if rows.keeps_order else min(WIDTH, last + 1 - first)):
        for i in range(size):
            rows.taken[(first + lane) * size + i] = boxes.order[i * WIDTH + lane]
    return span


@kernel
def _hand_over(boxes: BoxLanes, first: int, end: int, tile: _Tile, half: int, result: Buffer) -> None:
    """Fill one half of the tile's lanes, and `result` with all but the logarithm of their mean weight."""
    size = boxes.size
    known = at(boxes.log_density, 0)
    for i in range(size):
        place = i * SINGLE_WIDTH + half
        if not first <= i < end:
            for j, value in enumerate((-_ENDLESS, _ENDLESS, 0.0, 0.0, 1.0)):
                store((tile.lower, tile.upper, tile.tilts, tile.means, tile.units)[j], place, splat(value))
            for j in range(size):
                store(tile.factor, (max(i, j) * size + min(i, j)) * SINGLE_WIDTH + half, splat(0.0))
            continue
        own = at(boxes.tilts, i)
        offset = own
        for j in range(first, i):
            offset = offset + at(boxes.factor, i * size + j) * at(boxes.tilts, j)
            store(tile.factor, (i * size + j) * SINGLE_WIDTH + half, at(boxes.factor, i * size + j))
        store(tile.lower, place, maximum(at(boxes.lower, i) - offset, -_ENDLESS))
        store(tile.upper, place, minimum(at(boxes.upper, i) - offset, _ENDLESS))
        store(tile.tilts, place, own)
        store(tile.means, place, at(boxes.means, i))
        store(tile.units, place, exp(minimum(0.0 - at(boxes.log_masses, i), _LARGEST_EXPONENT)))
        known = known + at(boxes.log_masses, i) - own * (0.5 * own + at(boxes.means, i))
    put(result, 0, if_below(0.5, at(boxes.is_easy, 0), known, math.nan))


@inline
def _weigh(tile: _Tile, first: int, i: int, points: Buffer, digits: Buffer) -> None:
    """Coordinate i of a pass: its interval's mass, and the tail beyond each point. Far ends are mirrored upward."""
    lower = load(tile.lower, i * SINGLE_WIDTH)
    upper = load(tile.upper, i * SINGLE_WIDTH)
    unit = load(tile.units, i * SINGLE_WIDTH)
    offsets = shift(tile.normals, i * _SPAN)
    for p in range(0, _SPAN, 4 * SINGLE_WIDTH):
        a = b = c = d = singles(0.0)
        for j in range(first, i):
            slope = load(tile.factor, (i * tile.size + j) * SINGLE_WIDTH)
            a = a + slope * load(tile.normals, j * _SPAN + p)
            b = b + slope * load(tile.normals, j * _SPAN + p + SINGLE_WIDTH)
            c = c + slope * load(tile.normals, j * _SPAN + p + 2 * SINGLE_WIDTH)
            d = d + slope * load(tile.normals, j * _SPAN + p + 3 * SINGLE_WIDTH)
        store(offsets, p, a)
        store(offsets, p + SINGLE_WIDTH, b)
        store(offsets, p + 2 * SINGLE_WIDTH, c)
        store(offsets, p + 3 * SINGLE_WIDTH, d)
    for p in range(0, _SPAN, SINGLE_WIDTH):
        offset = load(offsets, p)
        store(tile.signs, p, if_below(lower + upper, 2.0 * offset, -1.0, 1.0))
        store(tile.chances, p, rough_tail(maximum(lower - offset, offset - upper)))
    is_two_sided = below(upper - lower, _ENDLESS / 2)
    for point in range(_PASS):
        p = point * SINGLE_WIDTH
        beyond = mass = load(tile.chances, p)
        if is_two_sided:
            mass = maximum(beyond - rough_tail(maximum(upper - load(offsets, p), load(offsets, p) - lower)), LEAST_TAIL)
        share = 0.5 + load(tile.signs, p) * (flip_digits(singles(points[point]), load(digits, 0)) - 1.5)
        store(tile.chances, p, beyond - (share * (1 - 2.0**-22) + 2.0**-23) * mass)
        store(tile.weights, p, maximum(load(tile.weights, p) * maximum(mass * unit, _LEAST_WEIGHT), _LEAST_WEIGHT))


@inline
def _place(tile: _Tile, i: int) -> None:
    normals = shift(tile.normals, i * _SPAN)
    own = load(tile.tilts, i * SINGLE_WIDTH)
    mean = load(tile.means, i * SINGLE_WIDTH)
    for p in range(0, _SPAN, SINGLE_WIDTH):
        store(normals, p, rough_radius(load(tile.chances, p)))
    for p in range(0, _SPAN, SINGLE_WIDTH):
        normal = load(tile.signs, p) * rough_quantile(load(tile.chances, p), load(normals, p))
        store(normals, p, normal)
        store(tile.exponents, p, load(tile.exponents, p) - own * (normal - mean))


@kernel
def _add_weights(tile: _Tile, first: int, end: int, rule: _Rule, count: int) -> None:
    """Fill `sums`, from so many of the rule's points."""
    store(tile.sums, 0, singles(0.0))
    for start in range(0, count, _PASS):
        for point in range(_PASS):
            store(tile.weights, point * SINGLE_WIDTH, singles(1.0))
            store(tile.exponents, point * SINGLE_WIDTH, singles(0.0))
        for i in range(first, end):
            # The last coordinate is not placed, so any points serve it.
            points = shift(rule.points, min(i - first, end - first - 2) * rule.most + start)
            _weigh(tile, first, i, points, shift(tile.digits, i * SINGLE_WIDTH))
            if i < end - 1:
                _place(tile, i)
        total = singles(0.0)
        for point in range(_PASS):
            exponent = minimum(
                maximum(load(tile.exponents, point * SINGLE_WIDTH), -_LARGEST_EXPONENT), _LARGEST_EXPONENT
            )
            total = total + load(tile.weights, point * SINGLE_WIDTH) * rough_exp(exponent) * rule.weights[start + point]
        store(tile.sums, 0, load(tile.sums, 0) + total)


@entry
def _each_tile(
    count: int, rows: _Rows, boxes: BoxLanes, tile: _Tile, sobol: _Rule, line: _Rule, result: np.ndarray
) -> None:
    _integrate(count, raw(rows), raw(boxes), raw(tile), raw(sobol), raw(line), raw(result))


@kernel
def _integrate(
    count: int, rows: _Rows, boxes: BoxLanes, tile: _Tile, sobol: _Rule, line: _Rule, result: Buffer
) -> None:
    for start in range(0, count, SINGLE_WIDTH):
        first = rows.size
        end = 0
        for half in (0, WIDTH):
            held, bounded = _prepare(rows, start + half, count - 1, boxes, shift(tile.digits, half))
            tilt(boxes, held, bounded)
            _hand_over(boxes, held, bounded, tile, half, shift(result, start + half))
            first = min(first, held)
            end = max(end, bounded)
        if end - first < 2:
            continue  # one interval's mass is known already
        rule = sobol
        points = 0
        for row in range(start, min(start + SINGLE_WIDTH, count)):
            points = max(points, min(rows.points[row], MOST_IN_SINGLES))
        if end - first == 2:
            rule = line
            points = line.most
            store(tile.digits, first * SINGLE_WIDTH, singles(1.0))
        _add_weights(tile, first, end, rule, points)
        for lane in range(SINGLE_WIDTH):
            result[start + lane] += math.log(tile.sums[lane] / points)
