"""The kernel of one piece of a zigzag trajectory."""

from typing import NamedTuple

from pymc_zigzag.dynamics.records import Problem, ZigzagScratch
from pymc_zigzag.dynamics.zigzag.all_rows import move_rows
from pymc_zigzag.dynamics.zigzag.columns import find_reach
from pymc_zigzag.jit.calls import record_at
from pymc_zigzag.jit.compiler import Buffer, copy, entry
from pymc_zigzag.jit.random import uniform
from pymc_zigzag.sweep.moves.joint.block import Joint, fill_precision, read_joint, write_joint
from pymc_zigzag.sweep.runtime.shared_state import SharedState
from pymc_zigzag.transitions.zigzag_kernel import draw_momentum

_JITTER = 0.4


class ZigzagRecord(NamedTuple):
    time: float
    persistence: float  # the chance that the last trajectory's momentum goes on
    shared: SharedState
    joint: Joint
    problem: Problem  # its arrays are the joint's
    scratch: ZigzagScratch
    momentum: Buffer  # zero if there is none yet
    events: Buffer


@entry
def move_by_zigzag(pointer: Buffer, weights: Buffer) -> None:
    move = record_at(pointer)
    shared = move.shared
    joint = move.joint
    problem = move.problem
    fill_precision(shared, joint, weights)
    read_joint(shared, joint, weights)
    find_reach(problem.precision, 1, problem.speeds, problem.reach, move.scratch.q)
    if move.momentum[0] == 0 or uniform(shared.stream) >= move.persistence:
        draw_momentum(problem.speeds, move.momentum, 0, joint.size, shared.stream)
    copy(joint.x, joint.moved, joint.size)
    time = move.time * (1 + _JITTER * (2 * uniform(shared.stream) - 1))
    move.events[0] += move_rows(problem, move.scratch, 1, joint.moved, move.momentum, time, False)
    for i in range(joint.size):
        joint.moved[i] -= joint.x[i]
    if not write_joint(shared, joint, weights):
        move.momentum[0] = 0
