"""One draw with the midpoint integrator and the no-U-turn tree, compiled."""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.dynamics.midpoint import Integrator, energy, leap, locate, midpoint_step
from pymc_zigzag.jit.compiler import Buffer, as_tuple, copy, entry, inline, raw, shift
from pymc_zigzag.jit.random import exponential, sign, start_stream
from pymc_zigzag.jit.simd import padded
from pymc_zigzag.transitions.nuts_tree import TreeEnd, no_u_turn, tree_memory

_STILL = 1e-6  # a leaf that moves by less than this share of a step has only rounded


class MidpointSettings(NamedTuple):
    """What one draw is to do."""

    steps: int  # only a leaf needs the density at the end of a step, so a leaf has several
    leaps: int  # Metropolis moves after the tree
    seed: int


class MidpointScratch(NamedTuple):
    """The memory of one draw, and three counts that it leaves there."""

    stride: int  # the number of coordinates, padded
    front: Buffer  # one end of the tree: a position, then a momentum
    rear: Buffer
    chosen: Buffer  # the position that the tree has picked
    previous: Buffer  # the position before a leaf's steps
    tree: Buffer
    stream: Buffer
    accepted: Buffer  # the sum of the leaves' chances of acceptance
    blocked: Buffer  # steps that found no density
    dropped: Buffer  # leaves with no weight


def new_midpoint_scratch(size: int) -> MidpointScratch:
    stride = padded(size)
    return MidpointScratch(
        stride=stride,
        front=np.zeros(2 * stride),
        rear=np.zeros(2 * stride),
        chosen=np.zeros(stride),
        previous=np.zeros(stride),
        tree=tree_memory(stride),
        stream=np.empty(1, np.uint64),
        accepted=np.zeros(1),
        blocked=np.zeros(1),
        dropped=np.zeros(1),
    )


class _Leaves(NamedTuple):
    integrator: Integrator
    scratch: MidpointScratch
    steps: int
    start_energy: float


@inline
def _leaf(leaves: _Leaves, end: Buffer) -> float:
    integrator, scratch, steps, start_energy = leaves
    momentum = shift(end, scratch.stride)
    copy(end, scratch.previous, integrator.size)
    for _ in range(steps):
        scratch.blocked[0] += not midpoint_step(integrator, end, momentum)
    moved = 0.0
    for i in range(integrator.size):
        moved += abs(end[i] - scratch.previous[i])
    # On the lattice a path can close on itself. That ends the tree, which would see no U-turn in standing still.
    log_weight = start_energy - energy(integrator, end, momentum) if moved > _STILL * integrator.dt else -np.inf
    scratch.accepted[0] += math.exp(min(log_weight, 0.0)) if log_weight > -np.inf else 0.0
    scratch.dropped[0] += log_weight == -np.inf
    return log_weight


_grow_tree = no_u_turn(_leaf)


@entry
def draw_midpoint(arrays: Integrator, memory: MidpointScratch, settings: MidpointSettings) -> tuple:
    """Leave the draw in `arrays.x`, and return the tree's `TreeEnd`. It has no leaves if the start has no density."""
    integrator = raw(arrays)
    scratch = raw(memory)
    stride = scratch.stride
    stream = scratch.stream
    start_stream(stream, settings.seed, 0)
    for i in range(stride, stride + integrator.size):
        scratch.front[i] = sign(stream) * exponential(stream)
        scratch.rear[i] = -scratch.front[i]
    start_energy = energy(integrator, scratch.front, shift(scratch.front, stride))
    if start_energy == np.inf:
        return as_tuple(TreeEnd(0, 0, False, False))
    leaves = _Leaves(integrator, scratch, settings.steps, start_energy)
    outcome = _grow_tree(leaves, scratch.front, scratch.rear, stride, scratch.tree, stream, scratch.chosen)
    locate(integrator, scratch.chosen)
    if settings.leaps:
        leap(integrator, settings.leaps, stream)
    return as_tuple(outcome)
