"""Splits coordinates into batches, within each of which they are independent given the others."""

import numpy as np
import scipy.sparse

from pymc_zigzag.sweep.algebra.labels import label


def colour(cliques: scipy.sparse.sparray, hints: np.ndarray, most: int) -> np.ndarray | None:
    """A batch for each column, such that no row has two entries in one batch; or None if that takes over `most`.

    Columns with a lower hint come first, and those with different hints do not share a batch. Each batch is a maximal
    independent set, found in rounds as by Luby (1986).
    """
    entries = cliques.tocoo()
    rows = entries.row
    members = entries.col
    size = hints.size
    if np.bincount(rows, minlength=1).max() > most:
        return None
    by_hint = label(hints)
    if by_hint.max() < most and label(rows, by_hint[members]).max(initial=-1) + 1 == rows.size:
        return by_hint
    # Even places go first, which splits a chain in two.
    rank = np.argsort(np.lexsort((np.random.default_rng(0).random(size), np.arange(size) % 2)))
    batches = np.full(size, -1)
    for batch in range(most):
        waiting = batches < 0
        eligible = waiting & (hints == hints[waiting].min())
        while eligible.any():
            row = rows[eligible[members]]
            member = members[eligible[members]]
            best = np.full(cliques.shape[0], size)
            np.minimum.at(best, row, rank[member])
            chosen = eligible.copy()
            chosen[member[best[row] < rank[member]]] = False
            batches[chosen] = batch
            taken = np.zeros(cliques.shape[0], bool)
            taken[row[chosen[member]]] = True
            eligible[member[taken[row]]] = False
            eligible[chosen] = False
        if (batches >= 0).all():
            return batches
        left = batches[members] < 0
        rows = rows[left]
        members = members[left]
    return None
