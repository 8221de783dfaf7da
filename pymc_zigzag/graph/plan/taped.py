"""Any graphs of a model's value variables as a function on the sweep's tape, which compiles nothing for them."""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.plan.expansion import Expansion
from pymc_zigzag.graph.plan.foreign import ForeignRoutine
from pymc_zigzag.graph.proof.language import UnreadableError
from pymc_zigzag.graph.proof.prover import deep_recursion
from pymc_zigzag.graph.proof.symbolic_matrix import TooLargeError
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate, present_data
from pymc_zigzag.graph.tensors.ops import rebuild
from pymc_zigzag.jit.calls import CallSequence
from pymc_zigzag.sweep.algebra.recorder import Recorder, joined
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.tape.program import Tape

_TOLERANCE = 1e-10
_SHIFT = 0.3  # of the second point at which it is checked


class TapedFunction:
    """Of float64 variables, with the data as they are now. Raises `NoPlanError` unless it agrees with NumPy."""

    def __init__(self, outputs: Sequence[Variable], start: Mapping[Variable, np.ndarray]) -> None:
        facts = Facts(dict(start))
        leaves = facts.leaves_of(outputs)
        frozen = present_data(leaves)
        self.inputs = [variable for variable in start if variable in leaves]
        if leaves - {*frozen, *self.inputs} or any(v.dtype != "float64" for v in (*self.inputs, *outputs)):
            raise NoPlanError("the graph has random draws or whole numbers")
        recorder = Recorder()
        expansion = Expansion(
            facts, recorder, {variable: recorder.inputs(facts.size(variable)) for variable in self.inputs}
        )
        try:
            with deep_recursion():
                results = [expansion.scalars(facts.plain(graph)).registers for graph in rebuild(outputs, frozen)]
        except (TooLargeError, UnreadableError) as error:
            raise NoPlanError(str(error)) from None
        if any(isinstance(step.routine, ForeignRoutine) for step in recorder.steps_to(joined(results))):
            raise NoPlanError("the graph has an operation that only PyTensor knows")
        self._flat = np.zeros(expansion.inputs.size)
        flat_results = np.zeros(joined(results).size)
        tape = Tape(recorder, expansion.inputs, joined(results))
        self._calls = CallSequence(tape.forward(self._flat, flat_results), np.ones(1))
        parts = np.split(flat_results, np.cumsum([registers.size for registers in results]))
        self._results = [part.reshape(registers.shape) for part, registers in zip(parts, results, strict=False)]
        self._check(outputs, start)

    def _check(self, outputs: Sequence[Variable], start: Mapping[Variable, np.ndarray]) -> None:
        rng = np.random.default_rng(0)
        for shift in 0, _SHIFT:
            point = {v: np.asarray(start[v] + shift * rng.uniform(-1, 1, start[v].shape)) for v in self.inputs}
            for ours, theirs in zip(self(list(point.values())), evaluate(outputs, point), strict=True):
                scale = abs(theirs[np.isfinite(theirs)]).max(initial=0)
                if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, _TOLERANCE * scale, equal_nan=True):
                    raise NoPlanError("the tape disagrees with the graph")

    def __call__(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From the values of `inputs`. The next call writes over the results."""
        if values:
            np.concatenate(values, axis=None, out=self._flat)
        self._calls.run()
        return self._results
