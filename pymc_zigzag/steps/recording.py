"""The function with which a trace records a draw. PyMC's own takes longer to compile than many models do to sample."""

from collections.abc import Callable, Sequence

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.graph.compile.numba_backend import Point
from pymc_zigzag.graph.plan.taped import TapedFunction
from pymc_zigzag.graph.tensors.analysis import Facts, is_data
from pymc_zigzag.graph.tensors.numpy_eval import Interpreter
from pymc_zigzag.graph.tensors.ops import is_tensor, pending
from pymc_zigzag.sweep.errors import NoPlanError

_LONG = 20_000  # entries; beside so many, NumPy's own time for each operation is small


class DrawRecorder:
    """From the model's value variables, in their order or by name, to the `outputs`. Raises `NoPlanError`."""

    def __init__(self, model: Model, outputs: Sequence[Variable], start: Point) -> None:
        self._values = list(model.value_vars)
        self._outputs = list(outputs)
        self._start = {value: np.asarray(start[value.name]) for value in self._values}
        self._computed = [output for output in outputs if output not in self._start]
        if not all(map(is_tensor, [*self._values, *outputs])):
            raise NoPlanError("the model has labelled variables")
        self._function: Callable[[dict], list[np.ndarray]] | None = self._read()

    def __getstate__(self) -> dict[str, object]:
        """Addresses mean nothing in another process."""
        return self.__dict__ | {"_function": None}

    def _read(self) -> Callable[[dict], list[np.ndarray]]:
        facts = Facts(self._start)
        leaves = facts.leaves_of(self._computed)
        self._data = {data: data.container.storage[0] for data in filter(is_data, leaves)}
        nodes = pending(self._computed, {})
        is_plain = not any(isinstance(node.op, HasInnerGraph | Blockwise) for node in nodes)
        is_plain &= leaves <= {*self._data, *self._start}
        sizes = (facts.size(node.outputs[0]) for node in nodes if is_tensor(node.outputs[0]))
        if not nodes or any(size >= _LONG for size in sizes):
            if not is_plain:
                raise NoPlanError("NumPy would loop in Python")
            return Interpreter(self._computed)
        taped = TapedFunction(self._computed, self._start)
        return lambda point: taped([point[variable] for variable in taped.inputs])

    def __call__(self, *values: np.ndarray, **by_name: np.ndarray) -> list[np.ndarray]:
        if self._function is None or any(data.container.storage[0] is not old for data, old in self._data.items()):
            self._function = self._read()
        point = dict(zip(self._values, values or [by_name[value.name] for value in self._values], strict=True))
        if self._computed:
            point.update(zip(self._computed, self._function(point), strict=True))
        return [np.asarray(point[output]) for output in self._outputs]
