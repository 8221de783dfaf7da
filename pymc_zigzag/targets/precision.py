"""The three layouts of a precision matrix Φ. Nothing here checks or copies its arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

MAX_DENSE_ENTRIES = 16_384**2  # 2 GiB; factorising takes a few copies

SPARSITY = 8  # a matrix is sparse if fewer than one entry in this many is filled


def require_dense_fits(size: int, count: int = 1) -> None:
    """Refuse `count` dense matrices of order `size` before they are allocated."""
    if count * size**2 > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"A dense precision of {count * size:,} coordinates needs {8 * count * size**2 / 2**30:.1f} GiB; the limit "
            f"is {8 * MAX_DENSE_ENTRIES / 2**30:.0f} GiB. Use independent rows, a Kronecker product or a sparse matrix."
        )


@dataclass(frozen=True, eq=False)
class RowsPrecision:
    """Block diagonal: `count` independent rows of equal length. One row is a dense matrix."""

    matrices: np.ndarray  # (count, k, k), or (1, k, k) where the rows share one
    count: int

    @property
    def layout(self) -> tuple:
        """Equal for two precisions of the same kind and sizes."""
        return "rows", self.count, self.matrices.shape

    @cached_property
    def diagonal(self) -> np.ndarray:
        diagonals = self.matrices.diagonal(0, 1, 2)
        return diagonals.repeat(self.count // len(diagonals), axis=0).ravel()

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        rows = x.reshape(self.count, -1)
        if len(self.matrices) == 1:
            return (rows @ self.matrices[0]).ravel()
        return np.einsum("nij,nj->ni", self.matrices, rows).ravel()


@dataclass(frozen=True, eq=False)
class KroneckerPrecision:
    """kron(left, right) + diag(added)."""

    left: np.ndarray
    right: np.ndarray
    added: np.ndarray  # one entry for each coordinate

    count = 1

    @property
    def layout(self) -> tuple:
        """Equal for two precisions of the same kind and sizes."""
        return "kronecker", len(self.left), len(self.right)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.outer(self.left.diagonal(), self.right.diagonal()).ravel() + self.added

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return (self.left @ x.reshape(len(self.left), -1) @ self.right).ravel() + self.added * x


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """Both triangles are stored, with a symmetric pattern and no repeated entry."""

    matrix: scipy.sparse.csr_array

    count = 1

    @property
    def layout(self) -> tuple:
        """Equal for two precisions of the same kind and sizes."""
        return "sparse", self.matrix.shape

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x


Precision = RowsPrecision | KroneckerPrecision | SparsePrecision
