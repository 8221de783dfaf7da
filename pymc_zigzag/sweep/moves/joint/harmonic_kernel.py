"""The kernel of harmonic HMC."""

import math
from typing import NamedTuple

from pymc_zigzag.dynamics.constraints import find_room
from pymc_zigzag.dynamics.harmonic import HarmonicScratch, Oscillators, forget_kicks, oscillate
from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, entry, inline, kernel, shift
from pymc_zigzag.jit.normal import fill_normal
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.jit.simd import WIDTH, load, store
from pymc_zigzag.sweep.moves.joint.block import Joint, constraints_of, fill_precision, read_joint, write_joint
from pymc_zigzag.sweep.runtime.shared_state import SharedState

_JITTER = 0.3
_SINGULAR = 1e-11  # a pivot below this share of its diagonal entry has too few digits left
_BLOCK = 4 * WIDTH  # entries of a row that `_eliminate` keeps in registers


class HarmonicRecord(NamedTuple):
    time: float
    shared: SharedState
    joint: Joint  # its matrix is dense, and becomes Lᵀ
    band: int  # Φ is zero further than this from its diagonal
    row: Buffer
    oscillators: Oscillators
    scratch: HarmonicScratch
    bounces: Buffer  # one count, like the next
    failures: Buffer


@kernel
def _eliminate(
    row: Buffer, first: int, last: int, multiples: Buffer, step: int, rows: Buffer, size: int, count: int
) -> None:
    """row[first:last] -= Σ multiples[k * step] * rows[k], for `count` rows of this size. It may overhang `last`."""
    for i in range(first, last, _BLOCK):
        a = load(row, i)
        b = load(row, i + WIDTH)
        c = load(row, i + 2 * WIDTH)
        d = load(row, i + 3 * WIDTH)
        for k in range(count):
            multiple = multiples[k * step]
            a = a - multiple * load(rows, k * size + i)
            b = b - multiple * load(rows, k * size + i + WIDTH)
            c = c - multiple * load(rows, k * size + i + 2 * WIDTH)
            d = d - multiple * load(rows, k * size + i + 3 * WIDTH)
        store(row, i, a)
        store(row, i + WIDTH, b)
        store(row, i + 2 * WIDTH, c)
        store(row, i + 3 * WIDTH, d)


@inline
def _invert(move: HarmonicRecord) -> bool:
    """From Φ to Lᵀ, L⁻¹ and Σ, a row at a time. Return whether Φ is positive definite.

    LAPACK would start threads, which cost more than they gain at this size, and would not use the band.
    """
    size = move.joint.size
    upper = move.joint.matrix
    root = move.oscillators.root
    covariance = move.oscillators.covariance
    row = move.row
    for i in range(size):
        top = max(i - move.band, 0)
        end = min(i + move.band + 1, size)
        column = shift(upper, top * size + i)
        for j in range(i, end):
            row[j] = upper[i * size + j]
        _eliminate(row, i, end, column, size, shift(upper, top * size), size, i - top)
        if not _SINGULAR * upper[i * size + i] < row[i] < math.inf:
            return False
        inverse = 1 / math.sqrt(row[i])
        for j in range(i, end):
            upper[i * size + j] = row[j] * inverse
        for j in range(i + 1):
            row[j] = 1.0 * (j == i)
        _eliminate(row, 0, i, column, size, shift(root, top * size), size, i - top)
        for j in range(i):
            root[i * size + j] = row[j] * inverse
        root[i * size + i] = inverse
    for i in range(size - 1, -1, -1):
        for j in range(i + 1):
            row[j] = root[i * size + j]
        later = min(move.band, size - 1 - i)
        _eliminate(row, 0, i + 1, shift(upper, i * size + i + 1), 1, shift(covariance, (i + 1) * size), size, later)
        for j in range(i + 1):
            covariance[i * size + j] = covariance[j * size + i] = row[j] * root[i * size + i]
    return True


@entry
def move_harmonically(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    joint = move.joint
    oscillators = move.oscillators
    fill_precision(shared, joint, weights)
    if not _invert(move):
        move.failures[0] += 1
        return
    forget_kicks(move.scratch)
    read_joint(shared, joint, weights)
    for i in range(joint.size):
        oscillators.lower[i] = joint.lower[i] - joint.x[i]
        oscillators.upper[i] = joint.upper[i] - joint.x[i]
    find_room(constraints_of(joint), joint.x, oscillators.room)
    fill_normal(oscillators.noise, move.row, joint.size, shared.stream)
    oscillators.times[0] = move.time * (1 + _JITTER * (2 * uniform(shared.stream) - 1))
    bounces = oscillate(oscillators, move.scratch, 0, 1, joint.moved)
    if bounces < 0:  # the way back would be as long, so staying put is a valid rejection
        move.failures[0] += 1
        return
    move.bounces[0] += bounces
    write_joint(shared, joint, weights)
