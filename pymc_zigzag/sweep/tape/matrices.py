"""Routines on matrices that are too large to write out in single operations, by SciPy's BLAS and LAPACK.

Those take Fortran's order, in which each of our matrices is its transpose.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numba.extending import get_cython_function_address

from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry, shift
from pymc_zigzag.jit.foreign import FORTRAN_ARGUMENTS, call_fortran
from pymc_zigzag.jit.vectors import clear, copy_long
from pymc_zigzag.sweep.algebra.operations import RoutineBuffers

_PRODUCT_COST = 0.08  # rough nanoseconds, for a multiplication and an addition
_ENTRY_COST = 0.3


class _Fortran(NamedTuple):
    routine: int
    arguments: Buffer  # their addresses
    scalars: Buffer  # those that are no arrays
    status: Buffer
    result: Buffer  # is NaN if the status is not zero
    result_size: int


@entry
def _call(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    call_fortran(job.routine, job.arguments)
    for i in range(job.result_size if job.status[0] else 0):
        job.result[i] = math.nan


def _fortran(name: str, products: float, result: np.ndarray, *arguments: str | int | float | np.ndarray) -> Call:
    """A status follows the arguments. The caller keeps the arrays alive."""
    library = "lapack" if name in ("dpotrf", "dtrtri") else "blas"
    scalars = np.zeros(FORTRAN_ARGUMENTS, np.int64)
    status = np.zeros(1, np.int32)
    addresses = np.full(FORTRAN_ARGUMENTS, status.ctypes.data)
    for i, argument in enumerate(arguments):
        if not isinstance(argument, np.ndarray):
            kind = "S1" if isinstance(argument, str) else np.float64 if isinstance(argument, float) else np.int32
            cell = scalars[i : i + 1].view(kind)
            cell[0] = argument
            argument = cell
        addresses[i] = argument.ctypes.data
    routine = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return Call(_call, _Fortran(routine, addresses, scalars, status, result, result.size), _PRODUCT_COST * products)


class _Copy(NamedTuple):
    source: Buffer
    into: Buffer
    rows: int
    columns: int
    is_lower: bool  # whether only the lower triangle is kept
    diagonal: float  # a factor on it, if so
    is_folded: bool  # whether the upper triangle is added to the lower


@entry
def _copy_matrix(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    width = job.columns
    for i in range(job.rows):
        row = shift(job.into, i * width)
        kept = i + 1 if job.is_lower else width
        copy_long(shift(job.source, i * width), row, kept)
        for j in range(i if job.is_folded else 0):
            row[j] += job.source[j * width + i]
        if job.is_lower:
            row[i] *= job.diagonal
            clear(shift(row, kept), width - kept)


def _copied(
    source: np.ndarray, into: np.ndarray, lower: bool = False, diagonal: float = 1.0, folded: bool = False
) -> Call:
    rows, columns = into.shape
    return Call(_copy_matrix, _Copy(source, into, rows, columns, lower, diagonal, folded), _ENTRY_COST * into.size)


def _product(a: np.ndarray, b: np.ndarray, into: np.ndarray, flips: str = "NN", factor: float = 1.0) -> Call:
    """into = factor a b, where a T in `flips` transposes that one."""
    rows, columns = into.shape
    inner = a.size // rows
    arguments = (*flips[::-1], columns, rows, inner, factor, b, b.shape[1], a, a.shape[1], 0.0, into, columns)
    return _fortran("dgemm", into.size * inner, into, *arguments)


def _triangular(name: str, lower: np.ndarray, into: np.ndarray, on_left: bool, flip: str) -> Call:
    """Multiply `into` in place by a lower triangle (dtrmm) or by its inverse (dtrsm), transposed if `flip` is T."""
    rows, columns = into.shape
    arguments = "R" if on_left else "L", "U", flip, "N", columns, rows, 1.0, lower, len(lower), into, columns
    return _fortran(name, into.size * len(lower), into, *arguments)


@dataclass(frozen=True)
class CholeskyRoutine:
    """From a matrix, of which only the lower triangle is read, to its lower factor."""

    size: int

    def evaluate(self, operands: np.ndarray) -> np.ndarray:
        factor, status = scipy.linalg.lapack.dpotrf(operands.reshape(self.size, -1), lower=True)
        return np.full(operands.size, np.nan) if status else factor.ravel()

    def forward(self, buffers: RoutineBuffers) -> list[Call]:
        matrix, factor, _, _ = (buffer.reshape(self.size, -1) for buffer in buffers)
        factorising = _fortran("dpotrf", self.size**3 / 3, factor, "U", self.size, factor, self.size)
        return [_copied(matrix, factor, lower=True), factorising]

    def backward(self, buffers: RoutineBuffers) -> list[Call]:
        """L⁻ᵀ Ψ(Lᵀ L̄) L⁻¹, where Ψ keeps the lower triangle and half the diagonal; folded onto the lower triangle."""
        _, factor, matrix_adjoint, adjoint = (buffer.reshape(self.size, -1) for buffer in buffers)
        inverse = matrix_adjoint  # until that is written; two solves would take twice as long
        return [
            _copied(adjoint, adjoint, lower=True),
            _triangular("dtrmm", factor, adjoint, True, "T"),
            _copied(adjoint, adjoint, lower=True, diagonal=0.5),
            _copied(factor, inverse),
            _fortran("dtrtri", self.size**3 / 3, inverse, "U", "N", self.size, inverse, self.size),
            _triangular("dtrmm", inverse, adjoint, True, "T"),
            _triangular("dtrmm", inverse, adjoint, False, "N"),
            _copied(adjoint, matrix_adjoint, lower=True, folded=True),
        ]


@dataclass(frozen=True)
class SolveRoutine:
    """From a lower triangle L and then a matrix B, to L⁻¹ B."""

    size: int
    columns: int

    def _parts(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return flat[: self.size**2].reshape(self.size, -1), flat[self.size**2 :].reshape(self.size, -1)

    def evaluate(self, operands: np.ndarray) -> np.ndarray:
        return scipy.linalg.blas.dtrsm(1.0, *self._parts(operands), lower=True).ravel()

    def forward(self, buffers: RoutineBuffers) -> list[Call]:
        lower, right = self._parts(buffers.operands)
        solved = buffers.results.reshape(right.shape)
        return [_copied(right, solved), _triangular("dtrsm", lower, solved, True, "N")]

    def backward(self, buffers: RoutineBuffers) -> list[Call]:
        lower, right = self._parts(buffers.operands)
        lower_adjoint, right_adjoint = self._parts(buffers.operand_adjoints)
        return [
            _copied(buffers.result_adjoints.reshape(right.shape), right_adjoint),
            _triangular("dtrsm", lower, right_adjoint, True, "T"),
            _product(right_adjoint, buffers.results.reshape(right.shape), lower_adjoint, "NT", -1.0),
            _copied(lower_adjoint, lower_adjoint, lower=True),
        ]


@dataclass(frozen=True)
class ProductRoutine:
    """From two matrices to their product."""

    rows: int
    inner: int
    columns: int

    def _parts(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.rows * self.inner
        return flat[:first].reshape(self.rows, -1), flat[first:].reshape(self.inner, -1)

    def evaluate(self, operands: np.ndarray) -> np.ndarray:
        return np.matmul(*self._parts(operands)).ravel()

    def forward(self, buffers: RoutineBuffers) -> list[Call]:
        return [_product(*self._parts(buffers.operands), buffers.results.reshape(self.rows, -1))]

    def backward(self, buffers: RoutineBuffers) -> list[Call]:
        a, b = self._parts(buffers.operands)
        a_adjoint, b_adjoint = self._parts(buffers.operand_adjoints)
        adjoint = buffers.result_adjoints.reshape(self.rows, -1)
        return [_product(adjoint, b, a_adjoint, "NT"), _product(a, adjoint, b_adjoint, "TN")]
