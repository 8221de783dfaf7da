"""From a proof's half-spaces to the sweep's coordinates, and their constraints.

A wall such as `mu + sigma * e > 0` holds `mu` and `sigma` nearly still while `e` does. So the coordinate that stands
for `e` is that whole sum, and the wall becomes a plain bound: the model is sampled in its centred form, whichever form
was written. That change of variables has to be one to one for all values of the parameters, so a wall is solved only
for an entry whose slope is provably never zero.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.predictors import Predictors, substituted
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.labels import (
    are_distinct,
    distinct,
    fingerprints,
    firsts,
    label,
    numbering,
    order_of,
    tally,
)
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import compact, counting, even, is_counting, picked, plus
from pymc_zigzag.sweep.algebra.ranges import find_ranges, is_sure_divisor
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, joined
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.structure import UNIT, Bound, MovingRegion

_MOST_ROUNDS = 40  # of `_pivots`; a row of so many outcomes takes as many, and a long ordered vector would take all


class Coordinates(NamedTuple):
    """The proof's entries x are `embedding @ u`, and u is `projection @ x`, apart from the unit."""

    sources: np.ndarray  # the entry that each coordinate stands for; -1 for the unit
    embedding: Linear  # with the columns of `predictors`
    predictors: Predictors
    projection: Design
    log_jacobian: int  # of x in u
    constraints: MovingRegion


class _Inequalities(NamedTuple):
    """slopes @ x <= limits, each a sum of numbers times registers."""

    size: int
    slopes: Linear
    limits: Linear

    @property
    def is_face(self) -> np.ndarray:
        if is_counting(self.slopes.rows):
            return np.zeros(self.size, bool)
        return np.bincount(self.slopes.rows, minlength=self.size) > 1


def _gather(proof: Proof, expansion: Expansion, predictors: Predictors) -> _Inequalities:
    """The half-spaces that are in force, and have a finite limit."""
    slopes = []
    limits = []
    count = 0
    for name, spaces, members, weights in proof.walls:
        active = expansion.of_values(weights)
        if (active.columns != ONE).any():
            raise NoPlanError(f"other variables decide which constraints of {name} are in force")
        members = compact(picked(members, active.keep(active.values.scale > 0).rows))
        limit = expansion.form(spaces.limit).take(members)
        endless = ~np.isfinite(limit.values.scale)
        is_met = proof.facts.value(spaces.at_zero)[members[limit.rows[endless]]]
        if (limit.columns[endless] != ONE).any() or not is_met.all():
            raise NoPlanError(f"{name} has a limit that is not finite")
        kept = compact(np.flatnonzero(np.bincount(limit.rows[endless], minlength=members.size) == 0))
        limit = limit.take(kept)
        slope = predictors.of_matrix(spaces.slopes.take(members[kept]))
        if distinct(slope.rows).size < kept.size:
            raise NoPlanError(f"{name} has a constraint without a slope")
        slopes.append(slope.at(rows=plus(slope.rows, count)))
        limits.append(Linear(plus(limit.rows, count), even(UNIT, limit.rows.size), limit.columns, limit.values.scale))
        count += kept.size
    found = _Inequalities(count, Linear.join(slopes), Linear.join(limits))
    # A function with steps could make a limit infinite.
    moving = distinct(found.limits.registers)
    if not (expansion.recorder.is_continuous(moving) or find_ranges(expansion.recorder, moving).is_finite.all()):
        raise NoPlanError("a constraint jumps as a parameter changes")
    return found


def _pivots(directions: Linear, size: int, recorder: Recorder) -> list[Linear] | None:
    """For each direction, the entry that it is solved for, in rounds. An entry is in no direction of a later round."""
    rounds: list[Linear] = []
    if distinct(directions.rows[directions.columns >= 0]).size < distinct(directions.rows).size:
        return None
    directions = directions[directions.columns >= 0]
    places = label(directions.rows, directions.columns)
    solvable = (np.bincount(places)[places] == 1) & is_sure_divisor(
        recorder, directions.registers
    )  # a sum of slopes might vanish
    while len(directions) and len(rounds) < _MOST_ROUNDS:
        private = directions[solvable & (np.bincount(directions.columns, minlength=size)[directions.columns] == 1)]
        if not len(private):
            return None
        rounds.append(private[firsts(label(private.rows))])
        left = ~np.isin(directions.rows, private.rows)
        directions = directions[left]
        solvable = solvable[left]
    return None if len(directions) else rounds


class _Centring(NamedTuple):
    embedding: Linear
    projection: Linear
    log_jacobian: int
    slopes: Linear  # of the inequalities, in the new entries


def _centre(walls: _Inequalities, size: int, recorder: Recorder, coefficients: np.ndarray) -> _Centring | None:
    """New entries in which every inequality is a bound, if there are such. Predictors read the `coefficients`."""
    slopes = walls.slopes
    # The two sides of a cell have one direction.
    leading = slopes.numbers[firsts(slopes.rows)]
    unit = slopes.times(1 / leading[slopes.rows])
    direction = fingerprints(unit.rows, walls.size, unit.columns, unit.registers, unit.numbers)
    directions = unit[(firsts(direction)[direction] == np.arange(walls.size))[unit.rows]]
    directions = directions.at(rows=direction[directions.rows])
    if (rounds := _pivots(directions, size, recorder)) is None:
        return None
    pivots = Linear.join(rounds)
    pivot_of = pivots.columns[order_of(pivots.rows)]
    directions = directions.at(rows=pivot_of[directions.rows])
    if np.isin(directions.rows[directions.rows != directions.columns], coefficients).any():
        return None  # a predictor might then lead back to itself
    others = np.flatnonzero(np.bincount(pivot_of, minlength=size) == 0)
    embedding = Linear.of(others, others)
    projection = Linear.join([embedding, directions])
    for solved in reversed(rounds):
        rest = directions[np.isin(directions.rows, solved.columns) & (directions.rows != directions.columns)]
        sums = Linear.join(
            [Linear.of(solved.columns, solved.columns), substituted(rest, embedding, recorder).times(-1)]
        )
        inverse = recorder.apply(operations.DIVIDE, ONE, solved.registers)
        divided = Linear.of(solved.columns, solved.columns, inverse, 1 / solved.numbers).compose(sums, recorder)
        embedding = Linear.join([embedding, divided.summed()])
    stretches, counts = tally(recorder.scale(pivots.registers, pivots.numbers))
    logs = recorder.apply(operations.LOG, recorder.apply(operations.ABS, stretches))
    bounds = Linear.of(np.arange(walls.size), pivot_of[direction], ONE, leading)
    return _Centring(embedding, projection, int(recorder.total(recorder.scale(logs, -counts))), bounds)


def _bound(walls: _Inequalities, side: int, size: int) -> Bound:
    """The upper bounds on `side` times x, as bounds on x."""
    single = walls.slopes[~walls.is_face[walls.slopes.rows] & (side * walls.slopes.numbers > 0)]
    limits = walls.limits.at(rows=numbering(single.rows, walls.size)[walls.limits.rows])  # by their place in `single`
    limits = limits[limits.rows >= 0]
    limits = limits.times(1 / single.numbers[limits.rows])
    constant = limits[limits.registers == ONE]
    fixed = np.full(size, np.inf)
    ceilings = side * np.bincount(constant.rows, constant.numbers, len(single))
    if are_distinct(single.columns):
        fixed[single.columns] = ceilings
    else:
        np.minimum.at(fixed, single.columns, ceilings)
    moving = limits[limits.registers != ONE]
    moving = moving.at(rows=single.columns[moving.rows])
    if len(moving) and (np.bincount(single.columns)[moving.rows] > 1).any():
        raise NoPlanError("an entry has two bounds on one side, of which one moves with the parameters")
    return Bound(side * fixed, moving)


def _faces(
    walls: _Inequalities, freeing: Linear, size: int, recorder: Recorder
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The inequalities that are no bounds, as a matrix on the coordinates and its limits."""
    if not walls.is_face.any():
        return scipy.sparse.csr_array((0, size)), np.zeros(0)
    entries = walls.slopes[walls.is_face[walls.slopes.rows]].compose(freeing, recorder)
    fixed = entries[entries.columns == UNIT]
    free = entries[entries.columns != UNIT]
    limits = np.bincount(walls.limits.rows, walls.limits.numbers, walls.size)
    limits = limits - np.bincount(fixed.rows, fixed.numbers, walls.size)
    matrix = scipy.sparse.csr_array((free.numbers, (free.rows, free.columns)), (walls.size, size))
    return matrix[np.flatnonzero(walls.is_face)], limits[walls.is_face]


def _centre_if_needed(walls: _Inequalities, proof: Proof, predictors: Predictors, recorder: Recorder) -> _Centring:
    """Walls are centred if they move with the parameters, or join two variables."""
    if (walls.slopes.columns < 0).any():
        if (centring := _centre(walls, proof.size, recorder, predictors.coefficients)) is not None:
            return centring
        walls = walls._replace(slopes=predictors.written_out(walls.slopes).summed())
        if distinct(walls.slopes.rows).size < walls.size:
            raise NoPlanError("a constraint has no slope")
    slopes = walls.slopes
    faces = slopes[walls.is_face[slopes.rows]]
    variable = np.searchsorted(proof.starts, faces.columns, side="right")
    joins = (variable != variable[firsts(faces.rows)][faces.rows]).any()
    moves = (slopes.registers != ONE).any() or walls.is_face[walls.limits.rows[walls.limits.registers != ONE]].any()
    if (moves or joins) and (centring := _centre(walls, proof.size, recorder, joined([]))) is not None:
        return centring
    if moves:
        raise NoPlanError("a linear inequality moves with the parameters, and has no slope that is sure not to vanish")
    identity = Linear.of(counting(proof.size), counting(proof.size))
    return _Centring(identity, identity, ZERO, slopes)


def find_coordinates(proof: Proof, expansion: Expansion) -> Coordinates:
    recorder = expansion.recorder
    size = proof.size
    predictors = Predictors(proof, expansion)
    walls = _gather(proof, expansion, predictors)
    centring = _centre_if_needed(walls, proof, predictors, recorder)
    walls = walls._replace(slopes=centring.slopes)
    lower = _bound(walls, -1, size)
    upper = _bound(walls, 1, size)
    carried = np.bincount(np.append(lower.moving.rows, upper.moving.rows), minlength=size) > 0
    if (carried[walls.slopes.columns] & walls.is_face[walls.slopes.rows]).any():
        raise NoPlanError("an entry with a moving bound is in a linear inequality too")

    # An entry whose bounds meet is a multiple of the unit.
    free = carried | (lower.fixed != upper.fixed)
    sources = np.append(-1, np.flatnonzero(free))
    number = np.cumsum(free) * free
    freeing = Linear.of(counting(size), number, ONE, np.where(free, 1.0, lower.fixed))

    def renumbered(bound: Bound, of_unit: float) -> Bound:
        return Bound(np.append(of_unit, bound.fixed[free]), bound.moving.at(rows=number[bound.moving.rows]))

    read = centring.projection[free[centring.projection.rows]]
    projection = predictors.design(read.at(rows=number[read.rows]), sources.size)
    embedding = substituted(centring.embedding, freeing, recorder)
    predictors.change_columns(embedding)
    faces, limits = _faces(walls, freeing, sources.size, recorder)
    return Coordinates(
        sources=sources,
        embedding=embedding,
        predictors=predictors,
        projection=projection,
        log_jacobian=centring.log_jacobian,
        constraints=MovingRegion(renumbered(lower, -np.inf), renumbered(upper, np.inf), faces, limits),
    )
