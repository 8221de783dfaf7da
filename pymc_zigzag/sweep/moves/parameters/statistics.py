"""The inner products through which the parameters' density sees the data, and the terms that they make.

While θ moves, each residual is its present value plus some fixed vectors, its *pieces*, each times the change in one
register. The energy is then a sum over pairs of pieces, whose inner products are gathered once.
"""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.linear import Linear, fingerprints, firsts, label, pairs
from pymc_zigzag.sweep.algebra.recorder import ONE, Recorder, Registers
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.runtime.layout import Layout, PrecisionLinks

_MOST_TERMS = 500_000  # each gradient then takes a few milliseconds, and PyTensor's would be faster
_PLAIN, _FIRST_PRECISION = 1, 2  # among the tape's outputs, which start with the remainder and a 1


class Summary(NamedTuple):
    """The fields are those of `InnerProducts`, `Increments` and `Terms`, in `kernel.py`."""

    pieces: Linear  # from the places to the pieces
    height: int  # of the pieces
    firsts: np.ndarray  # where they start, as if the pieces followed the residuals in one vector
    seconds: np.ndarray
    lengths: np.ndarray
    piece_starts: np.ndarray  # by piece, like the next two
    piece_segments: np.ndarray
    piece_factors: np.ndarray
    factors: Registers  # all of the tape's outputs
    changes: int
    shares: np.ndarray
    statistics: np.ndarray
    precisions: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray


class _Pieces(NamedTuple):
    matrix: Linear  # from the places to the stored pieces
    height: int
    segments: np.ndarray  # by piece, like the next two
    starts: np.ndarray  # where it is stored
    registers: Registers  # whose change multiplies it


class _Pairs(NamedTuple):
    """Of members, with the link of the precision that joins their segments."""

    links: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray


def _find_pieces(layout: Layout) -> _Pieces:
    """One for each segment and register. Equal ones are stored once, as the scores of a factor are for all outcomes."""
    entries = layout.pieces.summed()
    segment = layout.segment_of[entries.rows]
    rank = entries.rows - layout.starts[segment]
    piece = label(segment, entries.registers)
    head = firsts(piece)
    stored = fingerprints(piece, head.size, rank, entries.columns, entries.numbers, layout.lengths[segment])
    stored = label(firsts(stored)[stored])  # in the order of their segments
    original = firsts(stored)
    lengths = layout.lengths[segment[head[original]]]
    starts = (np.cumsum(lengths) - lengths)[stored]
    matrix = Linear.of(starts[piece] + rank, entries.columns, ONE, entries.numbers)[original[stored[piece]] == piece]
    return _Pieces(matrix, int(lengths.sum()), segment[head], starts, entries.registers[head])


def _find_pairs(links: PrecisionLinks, owners: np.ndarray, varies: np.ndarray, recorder: Recorder) -> _Pairs:
    """Each pair of members once, unless its term stays the same while θ moves. `owners` are the members' segments."""
    link, left = pairs(links.segments, owners)
    half, right = pairs(links.partners[link], owners)
    link = link[half]
    left = left[half]
    moves = varies[left] | varies[right] | ~recorder.is_constant(links.registers)[link]
    wanted = moves & ((owners[left] != owners[right]) | (left >= right))
    return _Pairs(link[wanted], left[wanted], right[wanted])


def summarise(layout: Layout, recorder: Recorder, remainder: int) -> Summary:
    """The *members* of a segment are its own residuals, with 1 for a factor, and then its pieces."""
    pieces = _find_pieces(layout)
    count = layout.lengths.size
    owners = np.append(np.arange(count), pieces.segments)
    members = np.bincount(owners, minlength=1)
    if (members[layout.links.segments] * members[layout.links.partners]).sum() > 2 * _MOST_TERMS:
        raise NoPlanError("too many parameters that are not Gaussian enter the means")
    links = PrecisionLinks(*(field[layout.links.segments >= layout.links.partners] for field in layout.links))
    terms = _find_pairs(links, owners, np.arange(owners.size) >= count, recorder)

    precisions, precision = np.unique(links.registers, return_inverse=True)
    multipliers, multiplier = np.unique(pieces.registers, return_inverse=True)
    changes = _FIRST_PRECISION + precisions.size
    factor = np.append(np.full(count, _PLAIN), changes + multiplier)

    start = np.append(layout.starts[:-1], layout.height + pieces.starts)
    first = np.minimum(start[terms.lefts], start[terms.rights])
    second = np.maximum(start[terms.lefts], start[terms.rights])
    statistic = label(first, second)
    distinct = firsts(statistic)
    return Summary(
        pieces=pieces.matrix,
        height=pieces.height,
        firsts=first[distinct],
        seconds=second[distinct],
        lengths=layout.lengths[owners[terms.lefts[distinct]]],
        piece_starts=start[count:],
        piece_segments=pieces.segments,
        piece_factors=factor[count:],
        factors=np.concatenate([[remainder, ONE], precisions, multipliers]),
        changes=changes,
        shares=np.where(terms.lefts == terms.rights, 0.5, 1.0),
        statistics=statistic,
        precisions=_FIRST_PRECISION + precision[terms.links],
        lefts=factor[terms.lefts],
        rights=factor[terms.rights],
    )
