"""A truncated Gaussian as users state it, checked and turned into a `Target`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from pymc_zigzag.targets.algebra import is_semidefinite, unit_scales
from pymc_zigzag.targets.interior import interior_point
from pymc_zigzag.targets.precision import (
    KroneckerPrecision,
    Precision,
    RowsPrecision,
    SparsePrecision,
    require_dense_fits,
)
from pymc_zigzag.targets.target import Region, Target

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


class TruncatedGaussian:
    """A Gaussian restricted to ``lower <= x <= upper`` and ``A @ x <= b``.

    The inputs are copied.

    Parameters
    ----------
    mean : array_like
        The mean before truncation, of shape ``(d,)``, or ``(n, k)`` for a matrix read row by row.
    precision, cov : array_like, scipy.sparse matrix or Kronecker
        Give one. It is ``(d, d)``, with ``d = n * k`` for a matrix. A matrix of independent rows takes ``(k, k)``,
        or ``(n, k, k)`` for one each. A precision may be singular where walls close the region.
    lower, upper : array_like
        Bounds, broadcast to the mean's shape. A coordinate with ``lower == upper`` is held at that value.
    A : array_like or scipy.sparse matrix, optional
        One row of length ``d`` for each inequality.
    b : array_like, optional
        Their right-hand sides.

    Raises
    ------
    ValueError
        If a shape is wrong, an entry is NaN, the matrix is no covariance or precision, or the region has no volume.
    """

    def __init__(
        self,
        mean: ArrayLike,
        precision: Any = None,
        *,
        cov: Any = None,
        lower: ArrayLike | None = -np.inf,
        upper: ArrayLike | None = np.inf,
        A: Any = None,
        b: ArrayLike | None = None,
    ) -> None:
        if (precision is None) == (cov is None):
            raise ValueError("Give exactly one of `precision` and `cov`.")
        mean = np.atleast_1d(read_numbers("mean", mean))
        if mean.ndim > 2 or not mean.size:
            raise ValueError(f"`mean` has shape {mean.shape}; it must be a vector or a matrix, and not empty.")
        self.shape: tuple[int, ...] = mean.shape
        lower = _read_bound("lower", -np.inf if lower is None else lower, mean.shape)
        upper = _read_bound("upper", np.inf if upper is None else upper, mean.shape)
        matrix = _read_precision("precision", precision, mean) if cov is None else _read_precision("cov", cov, mean)
        region = Region(lower, upper, *_read_faces(A, b, mean.size))
        interior_point(region, mean.ravel(), unit_scales(matrix.diagonal))
        matrix, region = _group_faces(matrix, region)
        self._target = Target(matrix, mean.ravel(), np.zeros(mean.size), region)

    def __repr__(self) -> str:
        region = self._target.region
        bounds = int(np.isfinite(region.lower).sum() + np.isfinite(region.upper).sum())
        return f"<TruncatedGaussian of shape {self.shape}, with {bounds} bounds and {region.b.size} inequalities>"


def unwrap(target: TruncatedGaussian) -> Target:
    if not isinstance(target, TruncatedGaussian):
        raise TypeError(f"`target` must be a TruncatedGaussian, not {type(target).__name__}. For a model, use a step.")
    return target._target


def read_numbers(name: str, value: Any, infinite: bool = False) -> np.ndarray:
    """A float copy, with no NaN."""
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


def _read_bound(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    bound = read_numbers(name, value, infinite=True)
    try:
        return np.broadcast_to(bound, shape).flatten()
    except ValueError:
        raise ValueError(f"`{name}` has shape {bound.shape}; it must broadcast to the mean's shape {shape}.") from None


def _read_sparse(name: str, value: Any) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(value, copy=True)
    matrix.data = read_numbers(name, matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _read_faces(A: Any, b: ArrayLike | None, size: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    if (A is None) != (b is None):
        raise ValueError("Give both `A` and `b`, or neither.")
    if A is None:
        return scipy.sparse.csr_array((0, size)), np.zeros(0)
    A = A if scipy.sparse.issparse(A) else np.atleast_2d(read_numbers("A", A))
    b = read_numbers("b", b, infinite=True)
    if A.ndim != 2 or A.shape[1] != size or b.shape not in ((), A.shape[:1]):
        raise ValueError(f"`A` has shape {A.shape} and `b` {b.shape}; m inequalities need (m, {size}) and (m,).")
    return _read_sparse("A", A), np.broadcast_to(b, A.shape[:1]).copy()


def _group_faces(precision: Precision, region: Region) -> tuple[Precision, Region]:
    """Sort the faces by row; if one joins two rows, they are not independent."""
    if precision.count == 1 or not region.A.nnz:
        return precision, region
    assert isinstance(precision, RowsPrecision)
    kept = np.diff(region.A.indptr) > 0
    A, b, (_, size, _), rows = region.A[kept], region.b[kept], precision.matrices.shape, precision.count
    first, last = A.indices[A.indptr[:-1]] // size, A.indices[A.indptr[1:] - 1] // size
    if (first != last).any():
        blocks = np.broadcast_to(precision.matrices, (rows, size, size))
        return SparsePrecision(scipy.sparse.bsr_array((blocks, np.arange(rows), np.arange(rows + 1))).tocsr()), region
    order = np.argsort(first, kind="stable")
    return precision, Region(region.lower, region.upper, A[order], b[order])


def _read_precision(name: str, value: Any, mean: np.ndarray) -> Precision:
    size = mean.size
    if isinstance(value, Kronecker):
        left, right = (_read_dense(name, factor, max_ndim=2)[0] for factor in (value.left, value.right))
        if len(left) * len(right) != size or mean.shape not in ((size,), (len(left), len(right))):
            raise ValueError(f"`{name}` has factors of shape {left.shape} and {right.shape}; `mean` has {mean.shape}.")
        return KroneckerPrecision(left, right, np.zeros(size))
    if scipy.sparse.issparse(value) and value.shape == (size, size):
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


def _read_dense(name: str, value: Any, max_ndim: int) -> np.ndarray:
    """A stack of symmetric precisions."""
    if shape := getattr(value, "shape", ()):
        require_dense_fits(shape[-1] if len(shape) > 1 else 1, int(np.prod(shape[:-2])))
    matrices = read_numbers(name, value.toarray() if scipy.sparse.issparse(value) else value)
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
