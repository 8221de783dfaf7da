"""From a proof's half-spaces to bounds and faces, with the coordinates in the model's order."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.proof.prover import Guard, Proof, Wall
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, require_fits
from pymc_zigzag.graph.proof.symbolic_vector import NO_ATOM, Values
from pymc_zigzag.graph.tensors.ops import real, take
from pymc_zigzag.sweep.algebra.labels import ranks


class Walls(NamedTuple):
    """The region lower <= x <= upper and faces x <= b, which is right for as long as the guards hold."""

    lower: Variable
    upper: Variable
    faces: Matrix
    b: Variable
    guards: list[Guard]


def pick(vector: Variable, where: np.ndarray, size: int, fill: float = 0.0) -> Variable:
    """`vector[where]` for a vector of this size, with `fill` where the position is -1."""
    if where.shape == (size,) and (where == np.arange(size)).all():
        return vector
    if (where < 0).any():
        vector = pt.concatenate([vector, real([fill])])
        where = np.where(where < 0, size, where)
    return take(vector, where.ravel()).reshape(where.shape) if where.ndim > 1 else take(vector, where)


def _least(ceilings: Variable, coordinates: np.ndarray, size: int) -> Variable:
    """For each coordinate, the least of its ceilings."""
    touched, row = np.unique(coordinates, return_inverse=True)
    rank = ranks(row)
    position = np.full(size, -1)
    require_fits(touched.size * (rank.max() + 1))
    table = np.full((touched.size, rank.max() + 1), -1)
    table[row, rank] = np.arange(row.size)
    position[touched] = np.arange(touched.size)
    if rank.any():
        return pick(pick(ceilings, table, row.size, np.inf).min(1), position, touched.size, np.inf)
    return pick(ceilings, np.append(table, -1)[position], row.size, np.inf)


def gather_walls(proof: Proof) -> Walls:
    """The proof's half-spaces: as bounds where they involve one coordinate, and as faces where they involve more."""
    ceilings: dict[int, list[Variable]] = {1: [], -1: []}  # on x, and on -x
    faces = [Matrix.empty(0)]
    limits = []
    guards = []
    for wall in proof.walls:
        slopes = wall.spaces.slopes.take(wall.members)
        limit, sound = _limits_in_force(wall, slopes)
        if not proof.facts.everywhere(sound):
            guards.append(Guard(pt.all(sound), wall.term, None))
        for sign, found in ceilings.items():
            # A slope whose sign is not known gives a bound on either side, and one of the two is infinite.
            wrong_side = (slopes.values.atom == NO_ATOM) & ~(sign * slopes.values.scale > 0)
            single = slopes.keep((slopes.counts[slopes.rows] == 1) & ~wrong_side)
            if single.rows.size:
                slope = sign * single.values.tensor()
                ceiling = pick(limit, single.rows, slopes.height) / slope
                if not single.values.is_numeric:
                    ceiling = pt.switch(slope > 0, ceiling, np.inf)
                found.append(_least(ceiling, single.columns, proof.size))
        if (rows := np.flatnonzero(slopes.counts > 1)).size:
            face = slopes.take(rows)
            b = pick(limit, rows, slopes.height)
            faces.append(face if proof.is_finite(face) else proof.masked(face, proof.values(b < np.inf)))
            limits.append(b)
    stacked = Matrix.stack(faces)
    b = limits[0] if len(limits) == 1 else pt.concatenate(limits or [real(np.zeros(0))])
    filled = np.flatnonzero(stacked.counts)
    return Walls(
        lower=real(0) - _minimum(ceilings[-1], proof.size),
        upper=_minimum(ceilings[1], proof.size),
        faces=stacked.take(filled),
        b=pick(b, filled, stacked.height),
        guards=guards,
    )


def _limits_in_force(wall: Wall, slopes: Matrix) -> tuple[Variable, Variable]:
    """Each member's limit, or infinity where it forbids nothing; and whether it leaves any point at all."""
    total = wall.spaces.slopes.height
    limit = pick(wall.spaces.limit, wall.members, total)
    met = pick(wall.spaces.at_zero, wall.members, total)
    live = abs(limit) < np.inf
    if not slopes.values.is_numeric:
        sizes = Values.symbols(abs(slopes.values.tensor()), slopes.rows.size)
        live &= Matrix(slopes.height, slopes.rows, slopes.columns, sizes).row_sums().tensor() > 0
    active = wall.weights.tensor() > 0
    return pt.switch(live & active, limit, np.inf), live | met | ~active


def _minimum(vectors: list[Variable], size: int) -> Variable:
    """The least of the vectors in each entry, which is infinite if there are none."""
    result = vectors[0] if vectors else real(np.full(size, np.inf))
    for vector in vectors[1:]:
        result = pt.minimum(result, vector)
    return result
