"""The order of a block's coordinates, and the structure of Φ that goes with it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.blocks.constraints import Walls, pick
from pymc_zigzag.graph.blocks.precision import gather_energy
from pymc_zigzag.graph.model.gaussian_rvs import Gaussian
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.proof.symbolic_matrix import Matrix, TooLargeError, components
from pymc_zigzag.graph.proof.symbolic_vector import Values
from pymc_zigzag.graph.tensors.ops import Shape, real, take
from pymc_zigzag.sweep.algebra.labels import ranks
from pymc_zigzag.targets.precision import (
    SPARSITY,
    KroneckerPrecision,
    Precision,
    RowsPrecision,
    SparsePrecision,
    require_dense_fits,
)
from pymc_zigzag.targets.target import Region

_SMALL = 64  # below this order a matrix may as well be dense
_MOST_PADDING = 3  # equal rows may take this many coordinates for each entry of the block

Kind = Literal["rows", "kronecker", "sparse"]


class Pattern(NamedTuple):
    """Where a CSR matrix has entries."""

    indices: np.ndarray
    indptr: np.ndarray


class Arrays(NamedTuple):
    """The arrays of a `Target`, in layout order, as float64 functions of the other value variables and of data."""

    precision: tuple[Variable, ...]  # the fields of the layout's kind: (matrices,), (left, right, added) or (data,)
    centre: Variable
    gradient: Variable
    lower: Variable
    upper: Variable
    faces: Variable  # A.data
    b: Variable

    @property
    def energy(self) -> tuple[Variable, ...]:
        """Those that give the Gaussian, without its walls."""
        return (*self.precision, self.centre, self.gradient)

    @property
    def region(self) -> tuple[Variable, ...]:
        """Those that give the walls, in the order of `Ordering.region`."""
        return self.lower, self.upper, self.faces, self.b

    def flat(self) -> list[Variable]:
        return [*self.energy, *self.region]

    @classmethod
    def from_flat(cls, items: Iterable[Variable]) -> "Arrays":
        """The inverse of `flat`. It also names the graphs' values, or anything else that comes in that order."""
        *precision, centre, gradient, lower, upper, faces, b = items
        return cls(tuple(precision), centre, gradient, lower, upper, faces, b)


@dataclass(frozen=True, eq=False)
class Ordering:
    """x has `length` coordinates, in `count` independent rows.

    Entry i of the block's variables, raveled and joined, is `x[places[i]]`. The other coordinates are frozen at zero:
    they stand for observed entries, or pad a short row.
    """

    kind: Kind
    count: int
    length: int
    places: np.ndarray
    pattern: Pattern | None  # of a sparse Φ
    face_pattern: Pattern
    precision_shapes: tuple[Shape, ...]  # of `Arrays.precision`

    def precision(self, *arrays: np.ndarray) -> Precision:
        """Φ, from the values of `Arrays.precision`."""
        if self.pattern is not None:
            return SparsePrecision(scipy.sparse.csr_array((arrays[0], *self.pattern), (self.length,) * 2))
        return RowsPrecision(arrays[0], self.count) if self.kind == "rows" else KroneckerPrecision(*arrays)

    def blank_precision(self) -> Precision:
        """A precision of the right kind and shape, all zeros, which needs no valid point."""
        return self.precision(*(np.broadcast_to(0.0, shape) for shape in self.precision_shapes))

    def region(self, lower: np.ndarray, upper: np.ndarray, faces: np.ndarray, b: np.ndarray) -> Region:
        """The region, from the values of `Arrays.region`."""
        return Region(lower, upper, scipy.sparse.csr_array((faces, *self.face_pattern), (b.size, self.length)), b)


@dataclass(frozen=True, eq=False)
class _Arrangement:
    """An order for the coordinates, and the energy in it. The fields mean what they do in `Ordering` and `Arrays`."""

    kind: Kind
    count: int
    length: int
    places: np.ndarray
    precision: tuple[Variable, ...]
    precision_shapes: tuple[Shape, ...]
    centre: Variable
    gradient: Variable
    structure: str  # a few words for `explain`
    pattern: Pattern | None = None


def find_ordering(proof: Proof, walls: Walls) -> tuple[Ordering, Arrays, str]:
    """The layout, the arrays in it, and a few words on its structure."""
    direct = (_as_table(proof, walls, gaussian, slopes) for gaussian, slopes in proof.gaussians)
    found = next(filter(None, direct), None) or _from_pattern(proof, walls)
    row_of_face = found.places[_first_columns(walls.faces)] // (found.length // found.count)
    order = np.argsort(row_of_face, kind="stable")
    faces = walls.faces.take(order)
    faces = Matrix.of(faces.height, faces.rows, found.places[faces.columns], faces.values)
    source = _sources(found.places, found.length)
    layout = Ordering(
        kind=found.kind,
        count=found.count,
        length=found.length,
        places=found.places,
        pattern=found.pattern,
        face_pattern=_pattern(faces),
        precision_shapes=found.precision_shapes,
    )
    arrays = Arrays(
        precision=found.precision,
        centre=found.centre,
        gradient=found.gradient,
        lower=pick(walls.lower, source, proof.size),
        upper=pick(walls.upper, source, proof.size),
        faces=faces.values.tensor(),
        b=pick(walls.b, order, order.size),
    )
    return layout, arrays, found.structure


def _first_columns(faces: Matrix) -> np.ndarray:
    """For each face, the first coordinate that it touches."""
    return faces.columns[faces.starts]


def _pattern(matrix: Matrix) -> Pattern:
    return Pattern(matrix.columns.astype(np.int32), np.append(matrix.starts, matrix.rows.size).astype(np.int32))


def _sources(places: np.ndarray, length: int) -> np.ndarray:
    """For each coordinate of x, its entry in the model's order, or -1."""
    source = np.full(length, -1)
    source[places] = np.arange(places.size)
    return source


def _in_rows(
    count: int, k: int, shared: bool, places: np.ndarray, matrices: Variable, centre: Variable, gradient: Variable
) -> _Arrangement:
    """`count` independent rows of `k` coordinates, which have one matrix each or a `shared` one."""
    if k == 1:
        structure = "independent coordinates" if count > 1 else "one coordinate"
    elif count == 1:
        structure = "dense"
    else:
        structure = f"{count:,} independent rows of {k:,}, "
        structure += "with one precision" if shared else "each with its precision"
    shape = (1 if shared else count, k, k)
    return _Arrangement("rows", count, count * k, places, (matrices,), (shape,), centre, gradient, structure)


def _require_dense_fits(size: int, count: int = 1) -> None:
    try:
        require_dense_fits(size, count)
    except ValueError as error:
        raise TooLargeError(str(error)) from None


def _selects_entries(slopes: Matrix, size: int) -> bool:
    """Whether a residual holds each of the block's entries once, all with the same sign, beside constants."""
    scale = slopes.values.scale
    alike = slopes.values.is_numeric and scale.size == size and abs(scale[0]) == 1 and (scale == scale[0]).all()
    return bool(alike and slopes.counts.max() == 1 and np.unique(slopes.columns).size == size)


def _as_table(proof: Proof, walls: Walls, gaussian: Gaussian, slopes: Matrix) -> _Arrangement | None:
    """The table of one known Gaussian, if the block is some of its entries and all else adds only to the diagonal."""
    facts = proof.facts
    size = proof.size
    if not _selects_entries(slopes, size):
        return None
    *batch, k = facts.shape(gaussian.residual)
    right = gaussian.right.matrix
    entries = slopes.rows[np.argsort(slopes.columns)]  # in the table, of each entry of the block
    if gaussian.left is None:
        rows, row = np.unique(entries // k, return_inverse=True)  # wholly observed rows are left out
        places = row * k + entries % k
        faces = walls.faces
        joined = (row[faces.columns] != row[_first_columns(faces)][faces.rows]).any()
        sparse = k >= _SMALL and facts.nonzero(right).mean() * SPARSITY < 1
        if joined or sparse or _MOST_PADDING * size < rows.size * k:
            return None
    else:
        rows = np.arange(batch[0])
        places = entries
        if size < min(_SMALL, slopes.height):
            return None
    count = rows.size
    length = count * k
    others, gradient = gather_energy(proof, [known for known in proof.gaussians if known.gaussian is not gaussian])
    if (others.rows != others.columns).any():
        return None
    added = others.row_sums().placed(places, length)
    residual = facts.flat(proof.at_zero(gaussian.residual))
    centre = -slopes.values.scale[0] * pick(residual, (rows[:, None] * k + np.arange(k)).ravel(), slopes.height)
    gradient = pick(gradient, _sources(places, length), size)
    if others.rows.size:
        gradient += added.tensor() * centre
    if gaussian.left is not None:
        precision = (gaussian.left.matrix, right, added.tensor())
        shapes = ((count, count), (k, k), (length,))
        structure = f"Kronecker, {count:,} by {k:,}"
        return _Arrangement("kronecker", 1, length, places, precision, shapes, centre, gradient, structure)
    shared = right.ndim == 2 and added.repeats(count)
    _require_dense_fits(k, 1 if shared else count)
    matrices = (
        right[None] if right.ndim == 2 else take(pt.broadcast_to(right, (*batch, k, k)).reshape((-1, k, k)), rows)
    )
    if others.rows.size:
        matrices += (added[:k] if shared else added).tensor().reshape((-1, k, 1)) * real(np.eye(k))
    return _in_rows(count, k, shared, places, matrices, centre, gradient)


def _from_pattern(proof: Proof, walls: Walls) -> _Arrangement:
    """Independent rows where Φ and the faces fall apart into pieces that are small or dense; otherwise one matrix."""
    size = proof.size
    faces = walls.faces
    phi, gradient = gather_energy(proof, proof.gaussians)
    first = np.concatenate([phi.rows, _first_columns(faces)[faces.rows]])
    count, row = components(size, first, np.concatenate([phi.columns, faces.columns]))
    k = int(np.bincount(row).max())
    filled = max(phi.rows.size, size)
    if count * k > _MOST_PADDING * size or (k >= _SMALL and count * k**2 > SPARSITY * filled):
        count = 1
        k = size
        row = np.zeros(size, int)
    if count == 1 and size >= _SMALL and size**2 > SPARSITY * filled:
        return _as_sparse(phi, gradient)
    _require_dense_fits(k, count)
    length = count * k
    places = row * k + ranks(row)
    source = _sources(places, length)
    entries = phi.values.placed(places[phi.rows] * k + places[phi.columns] % k, length * k)
    padding = np.flatnonzero(source < 0)
    entries = entries.rescaled(entries.scale + np.bincount(padding * k + padding % k, minlength=len(entries)))
    shared = entries.repeats(count)
    matrices = (entries[: k * k] if shared else entries).tensor().reshape((1 if shared else count, k, k))
    return _in_rows(count, k, shared, places, matrices, real(np.zeros(length)), pick(gradient, source, size))


def _as_sparse(phi: Matrix, gradient: Variable) -> _Arrangement:
    """One sparse matrix in the model's order, with its whole diagonal stored."""
    size = phi.height
    keys = phi.rows * size + phi.columns
    stored = np.union1d(keys, np.arange(size) * (size + 1))
    entries: Values = phi.values.placed(np.searchsorted(stored, keys), stored.size)
    return _Arrangement(
        kind="sparse",
        count=1,
        length=size,
        places=np.arange(size),
        precision=(entries.tensor(),),
        precision_shapes=((stored.size,),),
        centre=real(np.zeros(size)),
        gradient=gradient,
        structure=f"sparse, {stored.size / size:.1f} entries a row",
        pattern=_pattern(Matrix(size, stored // size, stored % size, entries)),
    )
