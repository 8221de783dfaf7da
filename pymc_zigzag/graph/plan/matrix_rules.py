"""PyTensor's linear algebra on the tape: single operations for a small matrix, and routines for a large one."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.op import Op

from pymc_zigzag.graph.plan.scalar_rules import Scalars
from pymc_zigzag.sweep.algebra import operations
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, joined
from pymc_zigzag.sweep.tape.matrices import CholeskyRoutine, ProductRoutine, SolveRoutine
from pymc_zigzag.targets.precision import SPARSITY

_LARGEST_WRITTEN_OUT = 24  # the order of a matrix
_LARGEST_SPARSE = 80  # of one that is mostly zeros, which single operations skip


class NoRuleError(Exception):
    """These operands are left to PyTensor's own code."""


def _is_large(matrix: Scalars) -> bool:
    """Raises `NoRuleError` for a stack of such matrices."""
    size = matrix.registers.shape[-1]
    is_sparse = np.mean(matrix.registers != ZERO) * SPARSITY < 1
    if size > _LARGEST_SPARSE and matrix.registers.ndim > 2:
        raise NoRuleError
    return matrix.registers.ndim == 2 and size > (_LARGEST_SPARSE if is_sparse else _LARGEST_WRITTEN_OUT)


def _factor(matrix: Scalars) -> Scalars:
    """Cholesky's, from the lower triangle."""
    if not _is_large(matrix):
        unit, pivots = _eliminate(matrix)
        return unit * pivots.apply(operations.SQRT)[..., None, :]
    size = len(matrix.registers)
    factor = matrix.recorder.call(CholeskyRoutine(size), np.tril(matrix.registers), size**2)
    return matrix.like(np.tril(factor.reshape(size, size)))


def _solve_at_once(triangle: Scalars, right: Scalars, lower: bool, unit_diagonal: bool) -> Scalars:
    """An upper triangle is a lower one in the reverse order."""
    order = slice(None, None, 1 if lower else -1)
    matrix = np.tril(triangle.registers[order, order])
    if unit_diagonal:
        np.fill_diagonal(matrix, ONE)
    sides = right.registers[order]
    solved = right.recorder.call(SolveRoutine(*sides.shape), joined([matrix, sides]), sides.size).reshape(sides.shape)
    return right.like(np.where(np.cumsum(sides != ZERO, axis=0), solved, ZERO)[order])


def multiply_at_once(a: Scalars, b: Scalars) -> Scalars:
    """Two matrices. Where one is the other's transpose, so is the product its own."""
    shape = len(a.registers), b.registers.shape[1]
    routine = ProductRoutine(shape[0], len(b.registers), shape[1])
    product = a.recorder.call(routine, joined([a.registers, b.registers]), shape[0] * shape[1]).reshape(shape)
    if np.array_equal(a.registers, b.registers.T):
        product = np.tril(product) + np.tril(product, -1).T
    return a.like(np.where((a.registers != ZERO).astype(float) @ (b.registers != ZERO), product, ZERO))


def _eliminate(matrix: Scalars) -> tuple[Scalars, Scalars]:
    """L with a unit diagonal, and d, such that L diag(d) Lᵀ has the matrix's lower triangle."""
    size = matrix.registers.shape[-1]
    if _is_large(matrix):
        factor = _factor(matrix)
        roots = factor[np.arange(size), np.arange(size)]
        return factor / roots, roots * roots
    unit = matrix.like(np.full(matrix.registers.shape, ZERO))
    scaled = matrix.like(unit.registers.copy())  # L diag(d)
    for j in range(size):
        column = matrix[..., j:, j] - (scaled[..., j:, :j] * unit[..., j, None, :j]).total()
        scaled.registers[..., j:, j] = column.registers
        unit.registers[..., j + 1 :, j] = (column[..., 1:] / column[..., :1]).registers
        unit.registers[..., j, j] = ONE
    return unit, scaled[..., np.arange(size), np.arange(size)]


def _symmetric(matrix: Scalars) -> Scalars:
    if (matrix.registers != matrix.registers.mT).any():
        raise NoRuleError
    return matrix


def _substitute(triangle: Scalars, right: Scalars, lower: bool = True, unit_diagonal: bool = False) -> Scalars:
    """Solve a triangular system for each column of `right`."""
    size = triangle.registers.shape[-1]
    if _is_large(triangle) and right.registers.ndim == 2:
        return _solve_at_once(triangle, right, lower, unit_diagonal)
    batch = np.broadcast_shapes(triangle.registers.shape[:-2], right.registers.shape[:-2])
    solved = right.like(np.full(batch + right.registers.shape[-2:], ZERO))
    for i in range(size) if lower else reversed(range(size)):
        done = slice(i) if lower else slice(i + 1, size)
        row = right[..., i, :] - (triangle[..., i, None, done] * solved[..., done, :].transposed).total()
        solved.registers[..., i, :] = (row if unit_diagonal else row / triangle[..., i, i, None]).registers
    return solved


def _cholesky(op: Op, matrix: Scalars) -> Scalars:
    factor = _factor(matrix if op.lower else matrix.transposed)
    return factor if op.lower else factor.transposed


def _solve_symmetric(matrix: Scalars, right: Scalars) -> Scalars:
    unit, pivots = _eliminate(_symmetric(matrix))
    half = _substitute(unit, right, unit_diagonal=True) / pivots[..., None]
    return _substitute(unit.transposed, half, lower=False, unit_diagonal=True)


def _solver(solve: Callable[[Op, Scalars, Scalars], Scalars]) -> Callable[..., Scalars]:
    """From a rule for a matrix on the right to one that takes a vector too."""
    return lambda op, a, b: solve(op, a, b) if op.b_ndim == 2 else solve(op, a, b[..., None])[..., 0]


def _solve_by_factor(op: Op, factor: Scalars, right: Scalars) -> Scalars:
    lower = factor if op.lower else factor.transposed
    return _substitute(lower.transposed, _substitute(lower, right), lower=False)


def _fill_diagonal(op: Op, matrix: Scalars, value: Scalars) -> Scalars:
    registers = matrix.registers.copy()
    np.fill_diagonal(registers, value.registers)
    return matrix.like(registers)


# Each takes the operation, and then its operands.
MATRIX: dict[str, Callable[..., Scalars]] = {
    "Cholesky": _cholesky,
    "SolveTriangular": _solver(lambda op, a, b: _substitute(a, b, op.lower, op.unit_diagonal)),
    "CholeskySolve": _solver(_solve_by_factor),
    "Solve": _solver(lambda op, a, b: _solve_symmetric(a, b)),
    "MatrixInverse": lambda op, a: _solve_symmetric(a, a.number(np.eye(a.registers.shape[-1]))),
    "Det": lambda op, a: _eliminate(_symmetric(a))[1].fold(operations.MULTIPLY),
    "PosDefMatrix": lambda op, a: (-_eliminate(a)[1] < 0.0).fold(operations.MULTIPLY),
    "FillDiagonal": _fill_diagonal,
}
