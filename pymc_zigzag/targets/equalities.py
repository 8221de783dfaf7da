"""Linear equalities, met by solving each for one coordinate and putting the solution into the density."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.errors import RegionError
from pymc_zigzag.targets.algebra import unit_scales
from pymc_zigzag.targets.interior import NoVolumeError, check_bounds, interior_point
from pymc_zigzag.targets.pieces import as_sparse, count_entries, dense_blocks, linked_groups, members
from pymc_zigzag.targets.pinning import SomeWalls, pinning_walls
from pymc_zigzag.targets.precision import MAX_DENSE_ENTRIES, Precision, RowsPrecision, SparsePrecision
from pymc_zigzag.targets.target import Region, Target

CANCELLED = 1e-11  # a sum that is a smaller share of its terms is taken for zero
_DENSE_SHARE = 0.1  # a precision with more of its entries filled is quicker as a dense matrix
_MOST_ENTRIES = MAX_DENSE_ENTRIES // 4  # a sparse product takes several copies, with their indices
_MOST_NAMED = 8  # rows or coordinates in a message


class Echelon(NamedTuple):
    """Equalities A x = b in reduced row echelon form, for any b."""

    pivots: np.ndarray  # for each row, the coordinate that it is solved for; -1 if it repeats earlier rows
    rows: np.ndarray  # 1 at the row's own pivot, and 0 at the others'
    mixing: np.ndarray  # rows = mixing @ A


def echelon(A: np.ndarray, preference: np.ndarray) -> Echelon:
    """Gauss-Jordan elimination, in which each row takes the coordinate with the largest coefficient * `preference`.

    A rank from singular values would depend on the coordinates' units. Cancellation does not, and leaves exact zeros.
    """
    count, size = A.shape
    table = np.hstack([A, np.eye(count)])
    peaks = abs(table)
    pivots = np.full(count, -1)
    for i, row in enumerate(table):
        if not row[:size].any():
            continue
        pivots[i] = pivot = np.where(row[:size] != 0, abs(row[:size]) * preference, -1).argmax()
        peaks[i] /= abs(row[pivot])
        row /= row[pivot]
        others = np.flatnonzero(table[:, pivot])
        others = others[others != i]
        change = np.outer(table[others, pivot], row)
        peaks[others] = np.maximum(peaks[others], abs(change))
        table[others] = _clean(table[others] - change, peaks[others])
    return Echelon(pivots, table[:, :size], table[:, size:])


def _clean(sums: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.where(abs(sums) > CANCELLED * terms, sums, 0.0)


def preference(sds: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Which coordinates to solve for: those with most room, since each has to take up the moves of the others."""
    unbounded = np.isinf(lower) & np.isinf(upper)
    return np.minimum(sds, upper - lower) * np.where(unbounded, 2, 1)


class Solution(NamedTuple):
    """x = matrix @ u + offset meets the equalities. u has the coordinates of x, with those `solved` for at zero."""

    matrix: scipy.sparse.csr_array
    offset: np.ndarray
    solved: np.ndarray  # a mask
    region: Region  # that of x

    def restore(self, u: np.ndarray) -> None:
        """Turn each row of u into x, in place. Clipping keeps rounding from carrying it beyond a bound."""
        solved = np.flatnonzero(self.solved)
        values = u @ self.matrix[solved].T + self.offset[solved]
        u[:, solved] = np.clip(values, self.region.lower[solved], self.region.upper[solved])


def eliminate(target: Target, A: scipy.sparse.csr_array, b: np.ndarray) -> tuple[Target, Solution]:
    """The target given A x = b, as a density of u, and the way back. Raises `RegionError` if no point is left.

    Walls that every remaining point lies on become equalities too.
    """
    region = target.region
    check_bounds(region)
    sds = unit_scales(target.precision.diagonal)
    # A mean beyond a bound presses its coordinate against it.
    beyond = abs(np.clip(target.centre, region.lower, region.upper) - target.centre) / sds
    wanted = preference(sds / (1 + beyond), region.lower, region.upper)
    solution = _solve(A, b, region, wanted)
    while True:
        precision = _substitute_precision(target.precision, solution)
        reduced, bounded = _substitute_region(solution)
        centre = np.where(solution.solved, 0, target.centre)
        scales = unit_scales(precision.diagonal)
        try:
            interior_point(reduced, centre, scales)
            break
        except RegionError as error:
            culprits = _as_stated(
                SomeWalls(np.array(error.faces, int), np.array(error.coordinates, int)), region, bounded
            )
            refusal = _no_room(culprits) if any(map(len, culprits)) else error
            if not isinstance(error, NoVolumeError):
                raise refusal from None
            nearest = error.nearest
        pinning = _as_stated(pinning_walls(reduced, nearest, scales), region, bounded)
        if not any(map(len, pinning)):
            raise refusal
        A = scipy.sparse.vstack([A, region.A[pinning.faces]], format="csr")
        b = np.append(b, region.b[pinning.faces])
        region = _held_at(pinning, region, solution.matrix @ nearest + solution.offset)
        try:
            solution = _solve(A, b, region, wanted)
        except RegionError:  # the walls do not meet, so the region was empty and not flat
            raise refusal from None
    gradient = solution.matrix.T @ target.gradient_at(solution.matrix @ centre + solution.offset)
    return Target(precision, centre, gradient, reduced), solution


def _as_stated(walls: SomeWalls, region: Region, bounded: np.ndarray) -> SomeWalls:
    """Walls of u as those of x, whose `region` this is. `bounded` comes from `_substitute_region`."""
    is_face = walls.faces < region.b.size
    return SomeWalls(walls.faces[is_face], np.append(walls.coordinates, bounded[walls.faces[~is_face] - region.b.size]))


def _held_at(walls: SomeWalls, region: Region, x: np.ndarray) -> Region:
    """The region without these faces, and with these coordinates frozen at the bound that is nearer to x."""
    nearer = np.where(x - region.lower < region.upper - x, region.lower, region.upper)
    lower, upper, limits = region.lower.copy(), region.upper.copy(), region.b.copy()
    lower[walls.coordinates] = upper[walls.coordinates] = nearer[walls.coordinates]
    limits[walls.faces] = np.inf
    return Region(lower, upper, region.A, limits)


def _solve(A: scipy.sparse.csr_array, b: np.ndarray, region: Region, wanted: np.ndarray) -> Solution:
    """Frozen coordinates go to the right-hand side. Equalities that share no coordinate are solved apart."""
    size = A.shape[1]
    held = np.where(region.free, 0, region.lower)
    sides = b - A @ held
    terms = abs(b) + abs(A) @ abs(held)
    moving = scipy.sparse.csr_array(A * region.free)
    moving.eliminate_zeros()
    labels, row_labels = linked_groups(moving)
    count = max(labels.max(), row_labels.max()) + 1
    groups = [pair for pair in zip(members(row_labels, count), members(labels, count), strict=True) if pair[0].size]
    offset = np.zeros(size)
    solved = np.zeros(size, bool)
    entries = []
    for (rows, columns), block in zip(groups, dense_blocks(moving, *map(list, zip(*groups, strict=True))), strict=True):
        form = echelon(block, wanted[columns])
        values = _clean(form.mixing @ sides[rows], abs(form.mixing) @ terms[rows])
        independent = form.pivots >= 0
        if (wrong := ~independent & (values != 0)).any():
            culprits = rows[form.mixing[wrong.argmax()] != 0]
            raise _inconsistent(culprits, np.flatnonzero(abs(A[culprits]).sum(axis=0) * ~region.free))
        pivots = columns[form.pivots[independent]]
        offset[pivots] = values[independent]
        solved[pivots] = True
        i, j = np.nonzero(form.rows[independent])
        entries.append((form.rows[independent][i, j], pivots[i], columns[j]))
    data, i, j = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.eye_array(size, format="csr") - scipy.sparse.csr_array((data, (i, j)), (size, size))
    return Solution(matrix, offset, solved, region)


def _substitute_precision(precision: Precision, solution: Solution) -> Precision:
    """Rows stay independent unless an equality joins them. The coordinates that are solved for get a unit diagonal."""
    matrix = solution.matrix
    size = matrix.shape[0]
    entries = matrix.tocoo()
    width = size // precision.count
    if isinstance(precision, RowsPrecision) and (entries.row // width == entries.col // width).all():
        if precision.count == 1:
            blocks = (matrix.T @ (matrix.T @ precision.matrices[0]).T)[None]
        else:
            axes = np.zeros((precision.count, width, width))
            axes[entries.row // width, entries.row % width, entries.col % width] = entries.data
            blocks = axes.mT @ precision.matrices @ axes
        blocks = np.ascontiguousarray((blocks + blocks.mT) / 2)
        np.einsum("nii->ni", blocks)[...] += solution.solved.reshape(-1, width)
        return RowsPrecision(blocks[:1] if (blocks == blocks[0]).all() else blocks, precision.count)
    lengths = np.diff(matrix.indptr)[solution.solved].astype(float)
    if (needed := count_entries(precision) + min(lengths @ lengths, size**2)) > _MOST_ENTRIES:
        raise ValueError(
            f"Given `A_eq`, the precision would hold {needed:,.0f} entries, and the limit is {_MOST_ENTRIES:,}: an "
            "equality links all its coordinates, and a Kronecker product has to be written out. Use shorter equalities."
        )
    product = matrix.T @ as_sparse(precision) @ matrix
    product = scipy.sparse.csr_array((product + product.T) / 2 + scipy.sparse.diags_array(1.0 * solution.solved))
    if product.nnz > _DENSE_SHARE * size**2:
        return RowsPrecision(product.toarray()[None], 1)
    product.sum_duplicates()
    return SparsePrecision(product)


def _substitute_region(solution: Solution) -> tuple[Region, np.ndarray]:
    """The region of u. Its last faces are the bounds of coordinates that are solved for; return whose each is."""
    region = solution.region
    solved = solution.solved
    floors, ceilings = (np.flatnonzero(solved & np.isfinite(bound)) for bound in (region.lower, region.upper))
    identity = scipy.sparse.eye_array(solved.size, format="csr")
    faces = scipy.sparse.vstack([region.A, -identity[floors], identity[ceilings]], format="csr")
    limits = np.concatenate([region.b, -region.lower[floors], region.upper[ceilings]])
    A = faces @ solution.matrix
    A = scipy.sparse.csr_array(A * (abs(A) > CANCELLED * (abs(faces) @ abs(solution.matrix))))
    A.eliminate_zeros()
    A.sort_indices()
    b = limits - faces @ solution.offset
    # An inequality that the equalities decide may hold only to rounding.
    held = np.where(region.free, solution.offset, region.lower)
    decided = abs(A) @ (1.0 * region.free) == 0
    b[decided & (faces @ held - limits <= CANCELLED * (abs(faces) @ abs(held)))] = np.inf
    return Region(np.where(solved, 0, region.lower), np.where(solved, 0, region.upper), A, b), np.append(
        floors, ceilings
    )


def _named(numbers: list[int] | np.ndarray) -> list[int]:
    return sorted(set(map(int, numbers)))[:_MOST_NAMED]


def _inconsistent(rows: np.ndarray, held: np.ndarray) -> RegionError:
    given = f", with coordinates {_named(held)} held at lower = upper" if held.size else ""
    return RegionError(
        f"The equalities are inconsistent: no point meets rows {_named(rows)} of `A_eq`{given}. Correct `b_eq`, or "
        "drop one of them."
    )


def _no_room(walls: SomeWalls) -> RegionError:
    faces, coordinates = walls.faces.tolist(), walls.coordinates.tolist()
    culprits = [f"inequalities {_named(faces)}"] * bool(faces)
    culprits += [f"the bounds of coordinates {_named(coordinates)}"] * bool(coordinates)
    return RegionError(
        f"The region is empty, or too thin for floating point: given the equalities `A_eq`, {' and '.join(culprits)} "
        "leave no room. Loosen one, or make an equality of it if it is meant to hold exactly.",
        tuple(coordinates),
        tuple(faces),
    )
