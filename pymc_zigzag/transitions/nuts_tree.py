"""The no-U-turn tree for any reversible, volume-preserving map, without recursion.

Nishimura, Zhang and Suchard (2024), supplement, "No-U-turn algorithm for reversible dynamics". Leaves are chosen by
weight rather than by slice; for exact dynamics the two are the same.
"""

import math
from typing import NamedTuple

from numba.core.dispatcher import Dispatcher

from pymc_zigzag.dynamics.leapfrog import MAX_ENERGY_ERROR
from pymc_zigzag.jit.compiler import Buffer, copy, inline, kernel, shift
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, load, splat, total

MAX_DEPTH = 10  # doublings, as in PyMC's NUTS
_MOST_LOG_WEIGHT = 690.0  # keeps sums of weights finite; it is met only far from the target's mass


class TreeEnd(NamedTuple):
    """How a tree ended."""

    depth: int  # doublings begun
    leaves: int  # calls of the map
    cut_short: bool  # the depth limit, not a U-turn, ended the tree
    diverged: bool


def tree_memory(stride: int) -> Buffer:
    """Room for a candidate position, and for a position and a momentum at each depth."""
    return aligned_zeros((1 + 2 * MAX_DEPTH) * stride)


@inline
def _turned(first: Buffer, last: Buffer, stride: int, first_sign: float) -> bool:
    """Whether the momentum at either end points back towards the other. `first_sign` undoes a reversed one."""
    at_first = at_last = splat(0.0)
    for i in range(0, stride, WIDTH):
        span = load(last, i) - load(first, i)
        at_first = at_first + span * load(first, stride + i)
        at_last = at_last + span * load(last, stride + i)
    # Zero counts, or a row with every coordinate frozen would never stop.
    return first_sign * total(at_first) <= 0 or total(at_last) <= 0


def no_u_turn(advance: Dispatcher) -> Dispatcher:
    """Compile the tree for the kernel `advance(system, end)`.

    An end starts with a position and a momentum, each `stride` long (a multiple of 8, padded with zero positions).
    `advance` moves it one base time on, in place, and returns the energy at the tree's start less the energy now.
    """

    @kernel
    def grow(
        system: tuple, front: Buffer, rear: Buffer, stride: int, memory: Buffer, stream: Buffer, chosen: Buffer
    ) -> TreeEnd:
        """Both ends hold the start, `rear` with its momentum reversed. The draw's position goes into `chosen`."""
        copy(front, chosen, stride)
        firsts = shift(memory, stride)  # the first leaf of each subtree that is still open
        leaves = 0
        weight = 1.0
        for depth in range(MAX_DEPTH):
            end = front if uniform(stream) < 0.5 else rear
            new_weight = 0.0
            opened = 0
            for leaf in range(1 << depth):
                log_weight = advance(system, end)
                leaves += 1
                if not log_weight > -MAX_ENERGY_ERROR:
                    return TreeEnd(depth + 1, leaves, False, True)
                leaf_weight = 1.0 if log_weight == 0 else math.exp(min(log_weight, _MOST_LOG_WEIGHT))
                new_weight += leaf_weight
                if uniform(stream) * new_weight <= leaf_weight:
                    copy(end, memory, stride)
                if leaf % 2 == 0 and depth > 0:
                    copy(end, shift(firsts, 2 * stride * opened), 2 * stride)
                    opened += 1
                # Each trailing one in a leaf's number is a subtree that it closes.
                closed = 0
                while (leaf >> closed) & 1:
                    closed += 1
                    if _turned(shift(firsts, 2 * stride * (opened - closed)), end, stride, 1.0):
                        return TreeEnd(depth + 1, leaves, False, False)
                opened -= max(closed - 1, 0)
            if uniform(stream) * weight < new_weight:
                copy(memory, chosen, stride)
            weight += new_weight
            if _turned(rear, front, stride, -1.0):
                return TreeEnd(depth + 1, leaves, False, False)
        return TreeEnd(MAX_DEPTH, leaves, True, False)

    return grow
