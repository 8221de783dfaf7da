"""What harmonic HMC and zigzag share: a block of coordinates that moves all at once, with its precision written out."""

from typing import NamedTuple

from pymc_zigzag.dynamics.constraints import Constraints, row_constraints, settle
from pymc_zigzag.dynamics.records import Faces
from pymc_zigzag.jit.compiler import Buffer, inline, kernel
from pymc_zigzag.jit.vectors import clear
from pymc_zigzag.sweep.algebra.sparse_runs import SparseRuns, add_product
from pymc_zigzag.sweep.runtime.shared_state import SharedState, Slopes, find_gradient, follow


class Joint(NamedTuple):
    """The block's distribution given the rest."""

    size: int
    coordinates: Buffer
    slopes: Slopes
    precision: SparseRuns  # one column: the entries of `matrix`
    matrix_size: int
    matrix: Buffer
    faces: Faces
    limits: Buffer
    x: Buffer
    gradient: Buffer
    lower: Buffer
    upper: Buffer
    moved: Buffer


@kernel
def read_joint(shared: SharedState, joint: Joint, weights: Buffer) -> None:
    """All but the precision."""
    find_gradient(shared, joint.slopes, 0, joint.size, weights, joint.gradient)
    for i in range(joint.size):
        joint.x[i] = shared.u[joint.coordinates[i]]
        joint.lower[i] = shared.lower[joint.coordinates[i]]
        joint.upper[i] = shared.upper[joint.coordinates[i]]


@inline
def fill_precision(shared: SharedState, joint: Joint, weights: Buffer) -> None:
    clear(joint.matrix, joint.matrix_size)
    add_product(joint.precision, 0, False, weights, shared.u, joint.matrix)


@inline
def constraints_of(joint: Joint) -> Constraints:
    return row_constraints(joint.size, joint.lower, joint.upper, joint.faces, joint.limits, 0)


@kernel
def write_joint(shared: SharedState, joint: Joint, weights: Buffer) -> bool:
    """Add `moved` to the block, unless that ends within rounding of a face. Return whether it was added."""
    if not settle(constraints_of(joint), joint.moved, joint.x):
        return False
    for i in range(joint.size):
        joint.moved[i] = joint.x[i] - shared.u[joint.coordinates[i]]
        shared.u[joint.coordinates[i]] = joint.x[i]
    follow(shared, joint.slopes, 0, weights, joint.moved)
    return True
