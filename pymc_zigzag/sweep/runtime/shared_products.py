"""Products of a matrix with a vector, with the rows cut into shares for the threads."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call
from pymc_zigzag.sweep.algebra.cutting import WIDEST_GAP, cut_runs
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.products import product
from pymc_zigzag.sweep.algebra.sparse_runs import Weights
from pymc_zigzag.sweep.runtime.thread_pool import ThreadPool, share_edges


class SharedProducts(NamedTuple):
    pool: ThreadPool
    weights: Weights
    gap: int = WIDEST_GAP  # as `cut_runs` takes it

    def product(
        self, matrix: Linear | Design, vector: np.ndarray, into: np.ndarray, height: int, base: np.ndarray | None = None
    ) -> Call:
        """into = base + matrix @ vector. `base` may be `into` itself, and so may the vector of a diagonal matrix."""
        design = matrix if isinstance(matrix, Design) else Design(matrix)
        edges = share_edges(height)
        shares = []
        for (first, end), part in zip(pairwise(edges.tolist()), design.parted(edges), strict=True):
            runs = cut_runs(part.shifted(-first), self.weights, gap=self.gap)
            filled = 0 if base is into else end - first
            shares.append(product(runs, vector, into[first:], filled, None if base is None else base[first:]))
        return self.pool.side_by_side(shares)
