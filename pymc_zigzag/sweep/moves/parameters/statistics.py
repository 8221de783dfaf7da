"""The inner products through which the parameters' density sees the data, and the terms that they make.

While θ moves, each residual is its present value plus some fixed vectors, its *pieces*, each times the change in one
register. The energy is then a sum over pairs of pieces, whose inner products are gathered once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.design import Design, DesignBlock
from pymc_zigzag.sweep.algebra.labels import distinct, fingerprints, firsts, hashes, label, pairs
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.long_arrays import counting, even
from pymc_zigzag.sweep.algebra.recorder import ONE, Recorder, Registers
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.runtime.layout import Layout, PrecisionLinks

_MOST_TERMS = 500_000  # each gradient then takes a few milliseconds, and PyTensor's would be faster
_RESIDUALS_PER_TERM = 16  # unless the rest of a sweep takes as long
_PLAIN, _FIRST_PRECISION = 1, 2  # among the tape's outputs, which start with the remainder and a 1


class Summary(NamedTuple):
    """The fields are those of `InnerProducts`, `Increments` and `Terms`, in `kernel.py`."""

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
    matrix: Design  # from the places to the stored pieces
    height: int
    segments: np.ndarray  # by piece, like the next two
    starts: np.ndarray  # where it is stored
    registers: Registers  # whose change multiplies it


class _Pairs(NamedTuple):
    """Of members, with the link of the precision that joins their segments."""

    links: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray


def _stand_ins(block: DesignBlock, number: int) -> Linear:
    """An entry for each coefficient. It is at the first row, and its column tells all else about it but its number."""
    own = block.coefficients
    words = hashes(own.columns, own.rows, even(number, len(own)))
    return own.at(rows=even(block.rows[0], len(own)), columns=words.view(np.int64))


def _find_pieces(layout: Layout, moving: Design) -> _Pieces:
    """One for each segment and register. Equal ones are stored once, as the scores of a factor are for all outcomes."""
    moving = moving.in_runs(layout.segment_of)
    numbers: dict[tuple[int, ...], int] = {}
    stand_ins = [_stand_ins(block, numbers.setdefault(block.identity, len(numbers))) for block in moving.blocks]
    plain = moving.entries.summed()
    entries = Linear.join([plain, *stand_ins])
    piece = label(layout.segment_of(entries.rows), entries.registers)
    head = firsts(piece)
    segments = layout.segment_of(entries.rows[head])
    rank = entries.rows - layout.starts[segments][piece]
    stored = label(fingerprints(piece, head.size, rank, entries.columns, entries.numbers), layout.lengths[segments])
    stored = label(firsts(stored)[stored])  # in the order of their segments
    original = firsts(stored)
    lengths = layout.lengths[segments[original]]
    starts = (np.cumsum(lengths) - lengths)[stored]
    is_original = (original[stored] == np.arange(head.size))[piece]
    rows = starts[piece] + rank

    blocks = []
    ends = np.cumsum([len(plain), *map(len, stand_ins)])
    for block, own in zip(moving.blocks, map(slice, ends, ends[1:]), strict=True):
        coefficients = replace(block.coefficients, registers=even(ONE, len(block.coefficients)))
        for first in distinct(rows[own][is_original[own]]):
            chosen = coefficients[(rows[own] == first) & is_original[own]]
            blocks.append(DesignBlock(counting(block.rows.size, first), block.covariates, chosen))
    sparse = Linear.of(rows[: len(plain)], plain.columns, ONE, plain.numbers)[is_original[: len(plain)]]
    return _Pieces(Design(sparse, blocks), int(lengths.sum()), segments, starts, entries.registers[head])


def _find_pairs(links: PrecisionLinks, owners: np.ndarray, varies: np.ndarray, recorder: Recorder) -> _Pairs:
    """Each pair of members once, unless its term stays the same while θ moves. `owners` are the members' segments."""
    link, left = pairs(links.segments, owners)
    half, right = pairs(links.partners[link], owners)
    link = link[half]
    left = left[half]
    moves = varies[left] | varies[right] | ~recorder.is_constant(links.registers)[link]
    wanted = moves & ((owners[left] != owners[right]) | (left >= right))
    return _Pairs(link[wanted], left[wanted], right[wanted])


def summarise(layout: Layout, carry: Linear, recorder: Recorder, remainder: int) -> tuple[Design, Summary]:
    """With the matrix from the places to the pieces.

    The *members* of a segment are its own residuals, with 1 for a factor, and then its pieces.
    """
    pieces = _find_pieces(layout, layout.slopes.compose(carry, recorder).varying(recorder))
    count = layout.lengths.size
    owners = np.append(np.arange(count), pieces.segments)
    members = np.bincount(owners, minlength=1)
    if (members[layout.links.segments] * members[layout.links.partners]).sum() > 2 * max(
        _MOST_TERMS, layout.height / _RESIDUALS_PER_TERM
    ):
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
    heads = firsts(statistic)
    return pieces.matrix, Summary(
        height=pieces.height,
        firsts=first[heads],
        seconds=second[heads],
        lengths=layout.lengths[owners[terms.lefts[heads]]],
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
