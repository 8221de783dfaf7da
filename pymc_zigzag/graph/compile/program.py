"""Graphs as functions that are cheap to call at every draw."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_zigzag.graph.compile.numba_backend import compile_graph, machine_code, run
from pymc_zigzag.graph.tensors.analysis import Facts, evaluate, is_data
from pymc_zigzag.graph.tensors.numpy_eval import Interpreter, Value
from pymc_zigzag.graph.tensors.ops import is_tensor, pending, rebuild

# NumPy runs a graph of up to this many nodes. Compiling takes seconds, which a toy model's run would not win back.
MAX_INTERPRETED = 40
_MAX_IN_EARNEST = 6  # the same for a model that is no toy: this many NumPy calls cost what one compiled call does
_CALLS_WORTH_COMPILING = 10_000  # a node takes about as long to compile as to interpret so often
_LARGE = 1000  # numba would copy a constant of this size into its machine code


class CompiledGraph:
    """A function from the values of `inputs` to those of some outputs, run by NumPy if it is small and else by numba.

    What depends on data alone is computed by `refresh`, and only the rest at each call.
    """

    def __init__(self, outputs: Sequence[Variable], *, toy: bool = True, calls: float = math.inf) -> None:
        """`calls` is how many there will be, if that is known."""
        facts = Facts({})

        def is_steady(variable: Variable) -> bool:
            return all(map(is_data, facts.leaves(variable)))

        leaves = facts.leaves_of(outputs)
        self.inputs = sorted((leaf for leaf in leaves if not is_data(leaf)), key=lambda leaf: leaf.name)
        self.data = frozenset(filter(is_data, leaves))
        self.varying = [i for i, output in enumerate(outputs) if not is_steady(output)]  # by position
        self._outputs = list(outputs)
        self._dtypes = [np.dtype(variable.dtype) for variable in self.inputs]
        moving = [outputs[i] for i in self.varying]
        nodes = [node for node in pending(moving, {}) if not is_steady(node.outputs[0])]
        used = dict.fromkeys(variable for node in nodes for variable in node.inputs)
        self._fixed = list(filter(is_steady, used))  # what `refresh` computes for the calls
        self._function = None
        if len(nodes) > (MAX_INTERPRETED if toy else _MAX_IN_EARNEST) and calls > _CALLS_WORTH_COMPILING:
            self._fixed = [v for v in self._fixed if is_tensor(v) and (facts.leaves(v) or facts.size(v) >= _LARGE)]
            twins = [variable.type() for variable in self._fixed]
            graph = rebuild(moving, dict(zip(self._fixed, twins, strict=True)))
            self._function = compile_graph([*self.inputs, *twins], graph)
        else:
            self._interpreter = Interpreter(moving, self._fixed)
        self._link()

    def __getstate__(self) -> dict[str, object]:
        """A copy links its own machine code, and reads the data again."""
        own = ("_machine_code", "_other_data", "_results", "_known")
        return {name: value for name, value in self.__dict__.items() if name not in own}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._link()

    def _link(self) -> None:
        if self._function is not None:
            self._machine_code = machine_code(self._function)  # PyTensor's own call would cost as much again
            self._other_data = self._function.input_storage[len(self.inputs) + len(self._fixed) :]  # sparse ones

    def refresh(self) -> None:
        """Read the data. This has to come before the first call."""
        memo: dict[Variable, Value] = {}
        values = evaluate(self._fixed, memo)
        self._known = {variable: _own(variable, value) for variable, value in zip(self._fixed, values, strict=True)}
        self._results: list[Value] = [
            None if i in self.varying else np.array(evaluate([output], memo)[0], order="C")
            for i, output in enumerate(self._outputs)
        ]

    def __call__(self, inputs: Sequence[Value]) -> list[np.ndarray]:
        """An output that depends on data alone is the very same array until the next `refresh`. The others are new."""
        arrays = [np.asarray(value, dtype, "C") for value, dtype in zip(inputs, self._dtypes, strict=True)]
        values: Sequence[Value]
        if self._function is None:
            values = self._interpreter(self._known | dict(zip(self.inputs, arrays, strict=True)))
        else:
            values = run(self._machine_code, *arrays, *self._known.values(), *[cell.data for cell in self._other_data])
        results = self._results.copy()
        for i, value in zip(self.varying, values, strict=True):
            results[i] = np.array(value, order="C")
        return results


def _own(variable: Variable, value: Value) -> Value:
    """A copy in the layout that the compiled function expects."""
    return np.array(value, variable.dtype, order="C") if is_tensor(variable) else value
