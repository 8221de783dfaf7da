"""The arguments of a `TruncatedGaussian`: checked, copied, and put into the layouts that samplers use."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from pymc_zigzag.targets.algebra import is_semidefinite, unit_scales
from pymc_zigzag.targets.precision import (
    KroneckerPrecision,
    Precision,
    RowsPrecision,
    SparsePrecision,
    require_dense_fits,
)

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix

_ASYMMETRY = 1e-6  # at unit diagonal; a computed inverse is seldom exactly symmetric


@dataclass(frozen=True, eq=False)
class Kronecker:
    """``numpy.kron(left, right)`` as a precision or a covariance, never formed.

    Parameters
    ----------
    left, right : array_like
        Symmetric matrices. For a matrix ``x`` read row by row, `left` links its rows and `right` its columns.
    """

    left: ArrayLike
    right: ArrayLike


def read_array(name: str, value: ArrayLike, infinite: bool = False) -> np.ndarray:
    """A copy as floats. NaN is refused, and so is infinity unless the entries may be `infinite`."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        unmasked = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
        array = np.array(unmasked, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers: {error}.") from None
    if (bad := np.isnan(array) if infinite else ~np.isfinite(array)).any():
        found = "NaN" if np.isnan(array[bad]).any() else "an infinite value"
        cure = "Use -inf or inf for no limit" if infinite else "Every entry must be finite"
        raise ValueError(f"`{name}` holds {found} at index {np.argwhere(bad)[0].tolist()}. {cure}.")
    return array


def read_bound(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A bound for each entry of this shape, raveled."""
    bound = read_array(name, value, infinite=True)
    try:
        return np.broadcast_to(bound, shape).flatten()
    except ValueError:
        raise ValueError(f"`{name}` has shape {bound.shape}; it must broadcast to the mean's shape {shape}.") from None


def _read_sparse(name: str, value: MatrixLike) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(value, copy=True)
    matrix.data = read_array(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def read_constraints(
    A: MatrixLike | None, b: ArrayLike | None, size: int, equal: bool
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The rows of `A` and `b`, or of `A_eq` and `b_eq` if they are to be `equal`. There may be none."""
    left, right = ("A_eq", "b_eq") if equal else ("A", "b")
    if A is None and b is None:
        return scipy.sparse.csr_array((0, size)), np.zeros(0)
    if A is None or b is None:
        raise ValueError(f"Give both `{left}` and `{right}`, or neither.")
    rows = _read_sparse(left, A) if scipy.sparse.issparse(A) else np.atleast_2d(read_array(left, A))
    sides = read_array(right, b, infinite=not equal)
    if rows.ndim != 2 or rows.shape[1] != size or sides.shape not in ((), rows.shape[:1]):
        raise ValueError(
            f"`{left}` has shape {rows.shape} and `{right}` {sides.shape}; m constraints need (m, {size}) and (m,)."
        )
    return scipy.sparse.csr_array(rows), np.broadcast_to(sides, rows.shape[:1]).copy()


def read_precision(name: str, value: MatrixLike | Kronecker, mean: np.ndarray) -> Precision:
    """The precision, from the argument `name`: "precision" or "cov"."""
    size = mean.size
    if isinstance(value, Kronecker):
        left, right = (_read_dense(name, factor, max_ndim=2)[0] for factor in (value.left, value.right))
        if len(left) * len(right) != size or mean.shape not in ((size,), (len(left), len(right))):
            raise ValueError(f"`{name}` has factors of shape {left.shape} and {right.shape}; `mean` has {mean.shape}.")
        return KroneckerPrecision(left, right, np.zeros(size))
    if scipy.sparse.issparse(value) and np.shape(value) == (size, size):
        matrix = _read_sparse(name, value)
        if name == "precision":
            scaling = scipy.sparse.diags_array(unit_scales(matrix.diagonal()))
            _require_symmetric(name, abs(scaling @ (matrix - matrix.T) @ scaling).max())
            return _require_semidefinite(SparsePrecision(scipy.sparse.csr_array((matrix + matrix.T) / 2)))
        if matrix.nnz == size and (matrix.diagonal() > 0).all():
            return SparsePrecision(scipy.sparse.diags_array(1 / matrix.diagonal(), format="csr"))
    matrices = _read_dense(name, value, max_ndim=3)
    if matrices.shape == (1, size, size):
        return RowsPrecision(matrices, 1)
    if mean.ndim == 2 and matrices.shape[1] == mean.shape[1] and len(matrices) in (1, len(mean)):
        return RowsPrecision(matrices, len(mean))
    raise ValueError(f"`{name}` has shape {np.shape(value)}, but a mean of shape {mean.shape} needs ({size}, {size}).")


def _read_dense(name: str, value: MatrixLike, max_ndim: int) -> np.ndarray:
    """A stack of symmetric precisions, inverted if the argument `name` is a covariance."""
    if shape := getattr(value, "shape", ()):
        require_dense_fits(shape[-1] if len(shape) > 1 else 1, int(np.prod(shape[:-2])))
    matrices = read_array(name, scipy.sparse.coo_array(value).toarray() if scipy.sparse.issparse(value) else value)
    shape = matrices.shape if matrices.size != 1 else (1, 1)
    if not 2 <= len(shape) <= max_ndim or shape[-1] != shape[-2] or not matrices.size:
        raise ValueError(f"`{name}` has shape {shape}; it must be a square matrix. For a diagonal, use numpy.diag.")
    matrices = matrices.reshape(-1, *shape[-2:])
    scales = unit_scales(np.einsum("nii->ni", matrices))[:, :, None]
    _require_symmetric(name, (abs(matrices - matrices.mT) * scales * scales.mT).max())
    matrices = (matrices + matrices.mT) / 2
    if name == "precision":
        _require_semidefinite(RowsPrecision(matrices, len(matrices)))
        return matrices
    try:
        root = np.linalg.cholesky(matrices * scales * scales.mT)
    except np.linalg.LinAlgError:
        raise ValueError(
            "`cov` is not positive definite. If it is only singular, add a little to its diagonal, or drop the "
            "coordinates that the others determine."
        ) from None
    inverse = np.linalg.inv(root) if len(root) > 1 else scipy.linalg.lapack.dtrtri(root[0], lower=True)[0][None]
    inverse = inverse * scales.mT
    return inverse.mT @ inverse


def _require_symmetric(name: str, gap: float) -> None:
    if gap > _ASYMMETRY:
        raise ValueError(f"`{name}` is not symmetric. If it is a Cholesky factor L, pass L @ L.T.")


def _require_semidefinite(precision: Precision) -> Precision:
    if not is_semidefinite(precision, np.ones(precision.diagonal.size, bool)):
        raise ValueError("`precision` is not positive definite or semidefinite: it has a negative eigenvalue.")
    return precision
