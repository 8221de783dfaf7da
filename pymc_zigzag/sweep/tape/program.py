"""A tape: the calls that lead from some registers to others, and back for the derivatives."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call
from pymc_zigzag.jit.simd import WIDTH, aligned_zeros, padded
from pymc_zigzag.sweep.algebra.cutting import cut_runs
from pymc_zigzag.sweep.algebra.operations import EQUAL, INPUT, LESS, LINEAR, MULTIPLY, RoutineBuffers
from pymc_zigzag.sweep.algebra.products import product
from pymc_zigzag.sweep.algebra.recorder import ONE, ZERO, Recorder, Registers, joined
from pymc_zigzag.sweep.algebra.sparse_runs import Weights, run_cost
from pymc_zigzag.sweep.tape import scalar, vector
from pymc_zigzag.sweep.tape.scalar import Credits, ScalarStages, Transfer
from pymc_zigzag.sweep.tape.schedule import Stage, schedule
from pymc_zigzag.sweep.tape.vector import Operands, VectorStage

_FEWEST_TERMS = 128  # of a stage of sums that is tried as a sparse product
# Rough nanoseconds, one way.
_STAGE_COST = 6
_TERM_COST = 0.8  # also of a product, or of a copy
_FUNCTION_COST = 6
_LANE_COST = 0.4


class _Piece(NamedTuple):
    forward: list[Call]
    backward: list[Call]


class Tape:
    """Its values are the inputs, the constants, and then each stage's results.

    Its calls have to run with weights of which the first is 1, as those of `Weights` are.
    """

    def __init__(self, recorder: Recorder, inputs: Registers, outputs: Registers) -> None:
        self._recorder = recorder
        self._input_count = inputs.size
        stages, sums = schedule(recorder, outputs)
        needed = recorder.needs(outputs)
        needed[[ZERO, ONE]] = True
        needed[inputs] = False
        assert not (recorder.records["operation"][: recorder.size][needed] == INPUT).any()
        constants = np.flatnonzero(needed & recorder.is_constant(np.arange(recorder.size)))
        self._place = np.zeros(recorder.size, np.int32)
        self._place[np.append(inputs, constants)] = np.arange(inputs.size + constants.size)
        self._size = self._first_result = inputs.size + constants.size
        stages = [self._lay_out(stage) for stage in stages]
        self._computed = self._size
        spare = sum(padded(stage.results.size) for stage in stages if stage.step)  # for copies of constants
        self._values = aligned_zeros(self._size + spare + WIDTH)
        self._values[self._place[constants]] = recorder.numbers(constants)
        self._adjoints = aligned_zeros(self._size + WIDTH)
        self._scratch = aligned_zeros(
            4 * max((padded(stage.results.size) for stage in stages if stage.step), default=0)
        )
        self._outputs = self._place[outputs]
        sums = sums.at(rows=self._place[sums.rows], columns=self._place[sums.columns])
        self._sums = sums[np.argsort(sums.rows, kind="stable")]
        self._pieces = self._join(stages)

    def _lay_out(self, stage: Stage) -> Stage:
        """A vector's results are aligned, and in the order of their operands."""
        results = stage.results
        if stage.step is not None:
            self._size = padded(self._size)
        if stage.step is not None and stage.step.routine is None:
            records = self._recorder.records[results]
            sides = [
                np.where(self._recorder.is_constant(records[s]), 0, self._place[records[s]]) for s in ("right", "left")
            ]
            results = results[np.lexsort(sides)]
        self._place[results] = self._size + np.arange(results.size)
        self._size += results.size if stage.step is None else padded(results.size)
        return stage._replace(results=results)

    def _join(self, stages: list[Stage]) -> list[_Piece]:
        """Stages of single operations that follow each other share a call."""
        pieces = []
        own = [self._own_piece(stage) for stage in stages]
        for is_single, group in itertools.groupby(zip(stages, own, strict=True), key=lambda pair: pair[1] is None):
            members = list(group)
            pieces += [self._singles([stage for stage, _ in members])] if is_single else [p for _, p in members if p]
        return pieces

    def _own_piece(self, stage: Stage) -> _Piece | None:
        if stage.step is not None:
            return self._vectors(stage) if stage.step.routine is None else self._routine(stage)
        start = int(self._place[stage.results[0]])
        first, last = np.searchsorted(self._sums.rows, [start, start + stage.results.size])
        if last - first < _FEWEST_TERMS:
            return None
        terms = self._sums[np.arange(first, last)]
        matrix = cut_runs(terms.at(rows=terms.rows - start), Weights(), gap=1)
        if run_cost(matrix) > _TERM_COST * len(terms):
            return None
        forward = product(matrix, self._values, self._values[start:], stage.results.size)
        return _Piece([forward], [product(matrix, self._adjoints[start:], self._adjoints, transposed=True)])

    @cached_property
    def _scalar_record(self) -> ScalarStages:
        """With what all stages of single operations share."""
        return ScalarStages(
            stages=0,
            operations=np.zeros(0, np.int64),
            starts=np.zeros(0, np.int64),
            left=np.zeros(self._computed, np.int32),
            right=np.zeros(self._computed, np.int32),
            terms=self._sums.columns.astype(np.int32),
            multiples=np.ascontiguousarray(self._sums.numbers),
            values=self._values,
            left_slopes=np.zeros(self._computed),
            right_slopes=np.zeros(self._computed),
            adjoints=self._adjoints,
        )

    def _singles(self, stages: list[Stage]) -> _Piece:
        results = joined(stage.results for stage in stages)
        places = self._place[results]
        sizes = [stage.results.size for stage in stages]
        kinds = np.array([stage.operation for stage in stages], np.int64)
        record = self._scalar_record._replace(
            stages=len(stages), operations=kinds, starts=int(places[0]) + np.cumsum([0, *sizes])
        )
        kind = np.repeat(kinds, sizes)
        first, last = (np.searchsorted(self._sums.rows, places, side) for side in ("left", "right"))
        record.left[places] = np.where(kind == LINEAR, first, self._place[self._recorder.records["left"][results]])
        record.right[places] = np.where(kind == LINEAR, last, self._place[self._recorder.records["right"][results]])
        functions = np.count_nonzero((kind != LINEAR) & (kind != MULTIPLY))
        cost = _STAGE_COST * len(stages) + _TERM_COST * ((last - first).sum() + kind.size) + _FUNCTION_COST * functions
        return _Piece([Call(scalar.run_scalars, record, cost)], [Call(scalar.reverse_scalars, record, cost)])

    def _operands(self, registers: Registers) -> Operands:
        steps = np.diff(self._place[registers])
        registers = np.pad(registers, (0, padded(registers.size) - registers.size), "edge")
        places = self._place[registers]
        if self._recorder.is_constant(registers).all():
            start = self._size
            self._size += registers.size
            self._values[start : self._size] = self._recorder.numbers(registers)
            return Operands(vector.FIXED, np.array([start], np.int32))
        if (steps == 1).all():
            return Operands(vector.ADJACENT, places)
        return Operands(vector.SCATTERED_OPERANDS if steps.any() else vector.REPEATED, places)

    def _vectors(self, stage: Stage) -> _Piece:
        records = self._recorder.records[stage.results]
        left = self._operands(records["left"])
        right = (
            self._operands(records["right"]) if stage.operation in vector.BINARY else left._replace(manner=vector.FIXED)
        )
        size = padded(stage.results.size)
        start = int(self._place[stage.results[0]])
        record = VectorStage(stage.operation, start, size, left, right, self._values, self._adjoints, self._scratch)
        scattered = [left.manner, right.manner].count(vector.SCATTERED_OPERANDS)
        cost = _STAGE_COST + (1 + scattered) * _LANE_COST * size
        backward = [] if stage.operation in (LESS, EQUAL) else [Call(vector.reverse_vectors, record, cost)]
        return _Piece([Call(vector.run_vectors, record, cost)], backward)

    def _routine(self, stage: Stage) -> _Piece:
        assert stage.step is not None and stage.step.routine is not None
        places = self._place[stage.step.left]
        start = self._place[stage.results[0]]
        results = slice(start, start + stage.results.size)
        operands, adjoints = np.zeros((2, places.size))
        buffers = RoutineBuffers(operands, self._values[results], adjoints, self._adjoints[results])
        cost = _TERM_COST * places.size
        reading = Call(scalar.pick_out, Transfer(places.size, places, self._values, operands), cost)
        crediting = self._crediting(places, adjoints, cleared=0)
        routine = stage.step.routine
        return _Piece([reading, *routine.forward(buffers)], [*routine.backward(buffers), crediting])

    def _crediting(self, places: np.ndarray, flat: np.ndarray, cleared: int) -> Call:
        """Constants get nothing."""
        sources = np.flatnonzero((places < self._input_count) | (places >= self._first_result)).astype(np.int32)
        record = Credits(sources.size, sources, places[sources], flat, self._adjoints, cleared)
        return Call(scalar.add_in, record, _TERM_COST * sources.size)

    def _copy(self, source: np.ndarray, into: np.ndarray) -> Call:
        return Call(scalar.copy_flat, Transfer(self._input_count, self._outputs, source, into))

    def forward(self, inputs: np.ndarray, outputs: np.ndarray) -> list[Call]:
        size = self._outputs.size
        writing = Call(scalar.pick_out, Transfer(size, self._outputs, self._values, outputs), _LANE_COST * size)
        return [self._copy(inputs, self._values), *(call for piece in self._pieces for call in piece.forward), writing]

    def backward(self, weights: np.ndarray, gradient: np.ndarray) -> list[Call]:
        """The gradient in the inputs of the outputs' weighted sum, at the point of the last way `forward`."""
        calls = [call for piece in reversed(self._pieces) for call in piece.backward]
        return [self._crediting(self._outputs, weights, self._computed), *calls, self._copy(self._adjoints, gradient)]
