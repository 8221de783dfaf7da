"""Which of the variables in a latent are its noise, and which are parameters.

Noise belongs to the rows of the data. Prediction redraws it, and the log likelihood integrates it out. Parameters are
shared between rows, and both keep their fitted values.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pymc as pm
import scipy.sparse
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import maximum_bipartite_matching

from pymc_zigzag.distributions.symbolic import present_shape
from pymc_zigzag.distributions.wiring.dependence import Expression, Links
from pymc_zigzag.graph.tensors import ops

_SELECTIONS = {*ops.GATHERS, "ViewOp", "SpecifyShape", "DimShuffle", "Reshape", "JoinDims", "SplitDims", "Subtensor"}


def row_ndim(ndim: int, entries_are_rows: bool) -> int:
    """How many of a latent's leading axes run over rows: all but the last, unless it is a vector of rows."""
    return ndim if ndim == 0 or (ndim == 1 and entries_are_rows) else ndim - 1


def rows_of_entries(shape: ops.Shape, entries_are_rows: bool) -> np.ndarray:
    """For each entry of a latent, raveled, its row."""
    return ops.groups(shape, tuple(range(row_ndim(len(shape), entries_are_rows), len(shape))))


def distribution_of(rv: Variable) -> Op:
    """The operation that draws a random variable, which `pymc.dims` wraps in one of its own."""
    return getattr(rv.owner.op, "core_op", rv.owner.op)


def selected_variable(model: pm.Model, latent: Variable) -> Variable | None:
    """The free variable of which the latent is all or some entries, if there is one."""
    while latent not in model.free_RVs:
        if ops.kind(latent) not in _SELECTIONS:
            return None
        latent = latent.owner.inputs[0]
    return latent


def find_noise(latent: Expression, entries_are_rows: bool) -> list[Variable]:
    """Among the variables of a latent, those that belong to its rows, and then those that it needs.

    A variable belongs to rows if each of its independent draws enters one row. Another is noise only where the
    latent would have no spread without it, as with the steps of a random walk.
    """
    if (whole := selected_variable(latent.model, latent.tensor)) is not None:
        return [whole]
    links = {rv: latent.links(rv) for rv in latent.inputs}
    rows = rows_of_entries(latent.shape, entries_are_rows)
    noise = {rv: found for rv, found in links.items() if belongs_to_rows(rv, found, rows)}
    others = {rv: found for rv, found in links.items() if rv not in noise and found.touched.any()}
    # The better a variable could serve as noise alone, the sooner it is asked. Equals are judged alike.
    doubts = {rv: _doubt(latent, rv) for rv in others}
    for doubt, equals in groupby(sorted(others, key=doubts.__getitem__), doubts.__getitem__):
        before = list(noise.values())
        noise |= {rv: others[rv] for rv in equals if _is_needed(others[rv], before, suffices=not doubt.lack)}
    return [rv for rv in links if rv in noise]


class _Doubt(NamedTuple):
    """What speaks against a variable as noise, with the weightiest first. The later ones decide within a single row."""

    lack: int  # the entries that it enters, and cannot give a spread of their own
    shared: bool  # whether all of it enters the latent, and it enters another outcome or variable too
    axes_short: int  # how many fewer axes it has than the latent


def _doubt(latent: Expression, rv: Variable) -> _Doubt:
    links = latent.links(rv)
    # The latent itself, its own outcomes and its own variables are no others.
    readers = (other.owner.inputs for other in latent.model.basic_RVs if other not in latent.inputs)
    tensors = [tensor for inputs in readers if latent.tensor not in inputs for tensor in inputs]
    elsewhere = rv in ancestors(tensors, blockers=latent.model.basic_RVs)
    whole = np.unique(links.pattern.indices).size == links.pattern.shape[1]
    return _Doubt(_lack([links], links.touched), whole and elsewhere, max(len(latent.shape) - rv.ndim, 0))


def belongs_to_rows(rv: Variable, links: Links, rows: np.ndarray) -> bool:
    """Whether its draws enter one row each, and several rows between them."""
    entered = rows[links.touched]
    return not ties_rows(rv, links, rows) and bool((entered != entered[:1]).any())


def ties_rows(rv: Variable, links: Links, rows: np.ndarray) -> bool:
    """Whether one of its independent draws may enter several rows."""
    if links.unread.any():
        return True
    shape = present_shape(rv)
    draw_size = int(np.prod(shape[len(shape) - (getattr(distribution_of(rv), "ndim_supp", 0) or 0) :]))
    entries = links.pattern.tocoo()
    draws = entries.col // max(draw_size, 1)
    row = rows[entries.row]
    row_of_draw = np.zeros(links.pattern.shape[1], int)
    row_of_draw[draws] = row
    return bool((row_of_draw[draws] != row).any())


def _lack(variables: list[Links], entries: np.ndarray) -> int:
    """How many of these entries of the latent are left over when each takes an entry of a variable for its own."""
    if not variables:
        return int(entries.sum())
    pattern = scipy.sparse.hstack([_with_unread(links) for links in variables], format="csr")
    return int((maximum_bipartite_matching(pattern[np.flatnonzero(entries)], perm_type="column") < 0).sum())


def _with_unread(links: Links) -> scipy.sparse.csr_array:
    """The pattern, in which the unread entries take those of the variable in turn."""
    rows = np.flatnonzero(links.unread)
    size = links.pattern.shape[1]
    entries = np.ones(rows.size, bool), (rows, np.arange(rows.size) % max(size, 1))
    return links.pattern + scipy.sparse.csr_array(entries, links.pattern.shape)


def _is_needed(links: Links, noise: list[Links], suffices: bool) -> bool:
    """Whether the entries that a variable enters lack spread without it, and have it with it.

    One that never `suffices` alone, such as the start of a random walk, must be the only source of some entry.
    """
    entries = links.touched
    if not suffices and not (entries & ~np.any([other.touched for other in noise], axis=0)).any():
        return False
    return _lack(noise, entries) > 0 and _lack([*noise, links], entries) == 0
