"""Which limits on latents are independent of each other, in every draw."""

import numpy as np
import scipy.sparse

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.proof.symbolic_matrix import components
from pymc_zigzag.prediction.linear import LinearLatents
from pymc_zigzag.prediction.regions.base import NOTHING, is_limit

_MOST_INFORMING = (
    100  # known outcomes of other rows; beyond, the integrals are slow and their error passes a few percent
)


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


class Dependence:
    """Two limits are independent unless they read the same piece of some source."""

    def __init__(self, latents: LinearLatents) -> None:
        self._names = latents.names
        self._pieces_of_entries = scipy.sparse.hstack(
            [
                _pattern(slopes.rows, source.pieces[slopes.columns], (latents.size, source.pieces.size))
                for source, slopes in latents.channels
            ],
            format="csr",
        )

    def _read_by(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        """For each row of a table of entries, the sources' pieces that enter it."""
        rows, slots = np.nonzero(entries != NOTHING)
        shape = len(entries), self._pieces_of_entries.shape[0]
        return _pattern(rows, entries[rows, slots], shape) @ self._pieces_of_entries

    def _read_by_limits(self, limits: np.ndarray) -> scipy.sparse.csr_array:
        return self._read_by(np.column_stack([limits["first"], limits["second"]]))

    def groups(self, limits: np.ndarray) -> np.ndarray:
        """For each of a vector of limits, a number from 0. Those with different ones are independent."""
        read = self._read_by_limits(limits).tocoo()
        _, labels = components(sum(read.shape), read.row, read.col + len(limits))
        return np.unique(labels[: len(limits)], return_inverse=True)[1]

    def are_apart(self, entries: np.ndarray) -> bool:
        """Whether the latents in each row of a table of entries are independent."""
        return self._read_by(entries).nnz == self._read_by(entries.reshape(-1, 1)).nnz

    def informing(self, entries: np.ndarray, known: np.ndarray, rows: np.ndarray) -> scipy.sparse.csr_array:
        """For each row of `entries` that is among `rows`, the raveled `known` limits of other rows that bear on it."""
        places = np.flatnonzero(is_limit(known))
        shape = len(entries), known.size
        if not places.size or not rows.size:
            return _pattern(places[:0], places[:0], shape)
        limits = known.ravel()[places]
        groups = self.groups(limits)
        members = _pattern(groups, np.arange(groups.size), (groups.max() + 1, groups.size))
        touched = self._read_by(entries[rows]) @ (members @ self._read_by_limits(limits)).T
        most = int((touched @ np.bincount(groups) - is_limit(known[rows]).sum(1)).max())
        if most > _MOST_INFORMING:
            raise UnsupportedModelError(
                f"A row of {self._names} depends on {most:,} known outcomes of other rows, and probabilities can be "
                f"given at most {_MOST_INFORMING}. Average the draws of `zz.sample_given`."
            )
        found = (touched @ members).tocoo()
        row, place = rows[found.row], places[found.col]
        is_foreign = place // known.shape[1] != row
        return _pattern(row[is_foreign], place[is_foreign], shape)
