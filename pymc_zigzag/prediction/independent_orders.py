"""The probabilities of choices and places where a row's utilities are independent: one integral serves the whole row.

An alternative with utility u has place r if just r of the others are above u. Given u those are independent events.
The integral over u has a smooth integrand that vanishes at both ends, so the trapezoidal rule converges fast.
It is taken in single precision, for sixteen rows at once.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, raw, shift
from pymc_zigzag.jit.elementary import absolute
from pymc_zigzag.jit.simd import (
    SINGLE_WIDTH,
    WIDTH,
    aligned_zeros,
    if_below,
    load,
    maximum,
    minimum,
    singles,
    store,
)
from pymc_zigzag.jit.singles import rough_exp, rough_scaled_tail
from pymc_zigzag.prediction.covariances import StandardDeviations
from pymc_zigzag.prediction.linear import LatentLaw, LinearLatents
from pymc_zigzag.prediction.regions.orders import OrderRegions

_REACH = 5.0  # standard deviations beyond the means
_FARTHEST = 8.0  # standard deviations, beyond which a tail stops falling
_FAINTEST = 1e-20  # of products; smaller ones would soon be subnormal, and slow
_STEP = 1.15  # between nodes, in units of the least width that the integrand can have
_MOST_NODES = 4096


class _Tile(NamedTuple):
    """Each entry is a vector, with a lane for each row. The first five have an entry for each alternative."""

    starts: Buffer  # the first node, in the alternative's own standard deviations from its mean
    strides: Buffer
    weights: Buffer  # at the present node
    below: Buffer  # the chance to be below it
    above: Buffer
    counts: Buffer  # for each number of others, the chance that so many are above
    sums: Buffer  # by alternative and place


def _new_tile(size: int, places: int) -> _Tile:
    lengths = dict.fromkeys(_Tile._fields, size) | {"sums": size * places}
    return _Tile(*(aligned_zeros(WIDTH * length).view(np.float32) for length in lengths.values()))


class OrderChances:
    """From the latents' law in a draw to each alternative's probability of each place, given nothing."""

    def __init__(self, latents: LinearLatents, regions: OrderRegions) -> None:
        self._deviations = StandardDeviations(latents)
        self._available = regions.available.astype(np.uint8, order="C")
        self._places = regions.places

    def __call__(self, law: LatentLaw, chances: np.ndarray) -> bool:
        """Fill `chances`, unless a row's utilities differ too much in their scales or means for one set of nodes."""
        shape = self._available.shape
        table = chances.reshape(*shape, self._places)
        sd = self._deviations(law).reshape(shape)
        tile = _new_tile(shape[1], self._places)
        return bool(_each_tile(law.mean.reshape(shape), sd, self._available, tile, table))


@entry
def _each_tile(mean: np.ndarray, sd: np.ndarray, available: np.ndarray, tile: _Tile, chances: np.ndarray) -> bool:
    count, size, places = chances.shape
    for first in range(0, count, SINGLE_WIDTH):
        nodes = 0
        for lane in range(SINGLE_WIDTH):
            start = min(first + lane, count - 1) * size
            row = shift(raw(mean), start), shift(raw(sd), start), shift(raw(available), start)
            nodes = max(nodes, _lay_nodes(*row, size, places, raw(tile), lane))
        if nodes > _MOST_NODES:
            return False
        _integrate(raw(tile), size, places, nodes)
        for lane in range(min(SINGLE_WIDTH, count - first)):
            for j in range(size):
                for place in range(places):
                    chance = tile.sums[(j * places + place) * SINGLE_WIDTH + lane]
                    chances[first + lane, j, place] = chance * available[first + lane, j]
        _normalise(shift(raw(chances), first * size * places), min(SINGLE_WIDTH, count - first) * places, size)
    return True


@inline
def _lay_nodes(mean: Buffer, sd: Buffer, available: Buffer, size: int, places: int, tile: _Tile, lane: int) -> int:
    """Fill one row's `starts` and `strides`, and return how many nodes it needs."""
    lowest, highest, floor = math.inf, -math.inf, -math.inf
    widest = curvature = 0.0
    for j in range(size):
        if available[j]:
            lowest = min(lowest, mean[j] - _REACH * sd[j])
            floor = max(floor, mean[j] - _FARTHEST * sd[j])  # of the largest utility
            highest = max(highest, mean[j])
            widest = max(widest, sd[j])
            curvature += 1 / (sd[j] * sd[j])
    lowest = max(lowest, floor) if places == 1 else lowest
    step = _STEP / math.sqrt(curvature)
    for j in range(size):
        unit = 1 / sd[j]
        tile.starts[j * SINGLE_WIDTH + lane] = (lowest - mean[j]) * unit if available[j] else _FARTHEST
        tile.strides[j * SINGLE_WIDTH + lane] = step * unit if available[j] else 0.0
    nodes = (highest + _REACH * widest - lowest) / step + 1
    return int(nodes) if nodes <= _MOST_NODES else _MOST_NODES + 1


@kernel
def _integrate(tile: _Tile, size: int, places: int, nodes: int) -> None:
    end = size * SINGLE_WIDTH
    for i in range(0, end * places, SINGLE_WIDTH):
        store(tile.sums, i, singles(0.0))
    for node in range(nodes):
        for i in range(0, end, SINGLE_WIDTH):
            score = load(tile.starts, i) + float(node) * load(tile.strides, i)
            distance = minimum(absolute(score), _FARTHEST)
            height = rough_exp(-0.5 * distance * distance)
            tail = rough_scaled_tail(distance) * height
            store(tile.weights, i, maximum(height * load(tile.strides, i), _FAINTEST))
            store(tile.below, i, if_below(score, 0.0, tail, 1.0 - tail))
            store(tile.above, i, if_below(score, 0.0, 1.0 - tail, tail))
        for own in range(size):
            _add_places(tile, size, places, own)


@inline
def _add_places(tile: _Tile, size: int, places: int, own: int) -> None:
    """Count the others that are above one alternative, taking them one by one."""
    none_above = load(tile.weights, own * SINGLE_WIDTH)
    for taken in range(1, size):
        other = (taken - (taken <= own)) * SINGLE_WIDTH
        below = load(tile.below, other)
        above = load(tile.above, other)
        fewer = none_above
        for place in range(1, min(taken + 1, places)):
            as_many = load(tile.counts, place * SINGLE_WIDTH) if place < taken else singles(0.0)
            store(tile.counts, place * SINGLE_WIDTH, maximum(as_many * below + fewer * above, _FAINTEST))
            fewer = as_many
        none_above = maximum(none_above * below, _FAINTEST)
    store(tile.counts, 0, none_above)
    sums = shift(tile.sums, own * places * SINGLE_WIDTH)
    for i in range(0, places * SINGLE_WIDTH, SINGLE_WIDTH):
        store(sums, i, load(sums, i) + load(tile.counts, i))


@inline
def _normalise(chances: Buffer, count: int, size: int) -> None:
    """So many runs of this size, each to a sum of one."""
    for start in range(0, count * size, size):
        whole = 0.0
        for i in range(start, start + size):
            whole += chances[i]
        for i in range(start, start + size):
            chances[i] *= 1 / whole
