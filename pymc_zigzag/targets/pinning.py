"""The walls that every point of a flat region lies on."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from pymc_zigzag.targets.target import Region

_TOUCHING = 1e-11  # a gap to a wall that is a smaller share of its terms is taken for none


class SomeWalls(NamedTuple):
    """Some of a region's."""

    faces: np.ndarray
    coordinates: np.ndarray  # those with a bound among them


def pinning_walls(region: Region, x: np.ndarray, scales: np.ndarray) -> SomeWalls:
    """Of the walls that x touches or breaks, those that no move can leave without crossing another."""
    walls, limits, bounded = region.inequalities(region.free)
    scales = np.minimum(scales, region.upper - region.lower)
    terms = abs(walls) @ (abs(x) + scales) + abs(limits)
    touched = np.flatnonzero(limits - walls @ x <= _TOUCHING * terms)
    pinning = touched[_cannot_be_left(walls[touched] @ scipy.sparse.diags_array(scales))] if touched.size else touched
    live = np.flatnonzero(region.live)
    is_face = pinning < live.size
    return SomeWalls(live[pinning[is_face]], bounded[pinning[~is_face] - live.size])


def _cannot_be_left(normals: scipy.sparse.csr_array) -> np.ndarray:
    """The rows that are zero all over the cone normals @ move <= 0.

    Moves in a cone add up and can be stretched. So one move opens a gap of 1 to every wall that any move leaves.
    """
    count, size = normals.shape
    lengths = np.sqrt((normals * normals).sum(axis=1))
    program = scipy.sparse.hstack([scipy.sparse.diags_array(1 / lengths) @ normals, scipy.sparse.eye_array(count)])
    cost = np.append(np.zeros(size), -np.ones(count))
    bounds = [(None, None)] * size + [(0, 1)] * count
    result = scipy.optimize.linprog(cost, program, np.zeros(count), bounds=bounds)
    return result.x[size:] < 0.5 if result.success else np.zeros(count, bool)
