"""Fuses additions and constant factors into sums of multiples, and orders what is left in stages of one operation."""

from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.operations import ADD, LINEAR, MULTIPLY, ROUTINE
from pymc_zigzag.sweep.algebra.recorder import ONE, Recorder, Registers, Step, joined
from pymc_zigzag.sweep.tape.vector import VECTORISED

_SHORTEST_VECTOR = 24  # operations that were recorded together; fewer run one at a time


class Stage(NamedTuple):
    """Results that do not depend on each other."""

    operation: int
    results: Registers
    step: Step | None  # for a routine or a vector of operations; None for those that run one at a time


class Schedule(NamedTuple):
    stages: list[Stage]
    sums: Linear  # from registers to the results of `LINEAR`, whose constant terms are multiples of `ONE`


def _fuse(recorder: Recorder, steps: list[Step], is_linear: np.ndarray, is_inner: np.ndarray) -> Linear:
    """Each sum's terms, found from its root down."""
    root = np.arange(recorder.size)
    multiple = np.ones(recorder.size)
    parts = []
    for operation, results, left, right, _ in reversed(steps):
        if operation not in (ADD, MULTIPLY):
            continue
        results, left, right = (array[is_linear[results]] for array in (results, left, right))
        if operation == ADD:
            terms = np.append(left, right)
            results = np.tile(results, 2)
            multiples = multiple[results]
        else:
            terms, factors = np.where(recorder.is_constant(left), [right, left], [left, right])
            multiples = multiple[results] * recorder.numbers(factors)
        inner = is_inner[terms]
        root[terms[inner]] = root[results[inner]]
        multiple[terms[inner]] = multiples[inner]
        fixed = recorder.is_constant(terms)
        multiples = np.where(fixed, multiples * recorder.numbers(terms), multiples)
        parts.append(Linear.of(root[results], np.where(fixed, ONE, terms), ONE, multiples * ~inner))
    return Linear.join(parts).summed()


def _by_common_operand(recorder: Recorder, results: Registers) -> list[Registers]:
    """A few numbers times a long array are as many vector operations, none of which has to gather."""
    for side in "left", "right":
        operands = recorder.records[side][results]
        distinct, counts = np.unique(operands, return_counts=True)
        if counts.min() >= _SHORTEST_VECTOR and not recorder.is_constant(distinct).any():
            return np.split(results[np.argsort(operands, kind="stable")], np.cumsum(counts)[:-1])
    return [results]


def schedule(recorder: Recorder, outputs: Registers) -> Schedule:
    steps = recorder.steps_to(outputs)
    is_linear = np.zeros(recorder.size, bool)
    is_kept = np.zeros(recorder.size, bool)  # as an output, or as an operand of what is not linear
    is_kept[outputs] = True
    for operation, results, left, right, _ in steps:
        if operation == ROUTINE:
            is_kept[left] = True
            continue
        is_scaled = (recorder.is_constant(left) | recorder.is_constant(right)) & (operation == MULTIPLY)
        is_linear[results] = is_scaled | (operation == ADD)
        is_kept[left[~is_linear[results]]] = is_kept[right[~is_linear[results]]] = True
    operands = joined(side for step in steps for side in (step.left, step.right))
    is_inner = is_linear & ~is_kept & (np.bincount(operands, minlength=recorder.size) == 1)

    level = np.zeros(recorder.size, np.int64)
    apart: list[tuple[int, Stage]] = []
    singles = [np.zeros((2, 0), np.int64)]  # operations, over results
    for step in steps:
        results = step.results
        below = level[step.left].max() if step.routine else np.maximum(level[step.left], level[step.right])
        level[results] = below + ~is_inner[results]
        own = results[~is_linear[results]]
        if step.routine or (step.operation in VECTORISED and own.size >= _SHORTEST_VECTOR):
            level[own] = level[own].max()
            parts = [own] if step.routine else _by_common_operand(recorder, own)
            apart += [(level[own[0]], Stage(step.operation, part, step)) for part in parts]
            results = results[is_linear[results]]
        results = results[~is_inner[results]]
        singles.append(np.array([np.where(is_linear[results], LINEAR, step.operation), results]))
    operations, results = np.concatenate(singles, axis=1)
    order = np.lexsort((operations, level[results]))
    breaks = np.flatnonzero(np.diff(operations[order]) | np.diff(level[results[order]])) + 1
    for group in np.split(order, breaks) if order.size else []:
        apart.append((level[results[group[0]]], Stage(int(operations[group[0]]), results[group], None)))
    stages = [stage for _, stage in sorted(apart, key=lambda pair: pair[0])]
    return Schedule(stages, _fuse(recorder, steps, is_linear, is_inner))
