"""One node of a graph as a NumPy function. Reading a model this way compiles nothing."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise

from pymc_zigzag.graph.tensors.ops import core, is_elementwise, is_tensor, kind, pending
from pymc_zigzag.sweep.algebra import long_arrays

Value = Any  # of a variable: mostly an array, but also a sparse matrix, a slice or a random generator
Memo = dict[Variable, Value]
NodeFunction = Callable[..., Sequence[Value]]

_ELEMENTWISE: dict[str, Callable] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Sub": np.subtract,
    "Neg": np.negative,
    "TrueDiv": np.true_divide,
    "Reciprocal": lambda x: 1.0 / x,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Pow": np.power,
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Abs": np.abs,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Switch": np.where,
    "AND": np.bitwise_and,
    "OR": np.bitwise_or,
    "Invert": np.invert,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NEQ": np.not_equal,
    "IsNan": np.isnan,
    "IsInf": np.isinf,
}
_ARITHMETIC = {"Add", "Mul", "Sub", "TrueDiv", "Reciprocal", "Sqrt", "Pow", "Exp", "Log", "Log1p"}


def is_long(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.size >= long_arrays.LONG


def last_uses(nodes: Sequence[Apply], outputs: Iterable[Variable]) -> list[list[Variable]]:
    """For each node, the results of these nodes that nothing needs after it."""
    last = {variable: i for i, node in enumerate(nodes) for variable in node.outputs}
    for i, node in enumerate(nodes):
        last.update((variable, i) for variable in node.inputs if variable in last)
    spent: list[list[Variable]] = [[] for _ in nodes]
    for variable in last.keys() - outputs:
        spent[last[variable]].append(variable)
    return spent


class Interpreter:
    """A graph that NumPy runs again and again. Only its first run pays for turning the nodes into functions."""

    def __init__(self, outputs: Sequence[Variable], given: Iterable[Variable] = ()) -> None:
        """Each run is told the value of every input but constants and data, and of the inner variables `given`."""
        self._outputs = list(outputs)
        self._nodes = pending(outputs, dict.fromkeys(given))
        self._spent = last_uses(self._nodes, outputs)
        used = {*outputs, *(variable for node in self._nodes for variable in node.inputs)}
        self._constants = {variable: variable.data for variable in used if isinstance(variable, Constant)}
        self._data = [variable for variable in used if isinstance(variable, SharedVariable)]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_functions"}

    @cached_property
    def _functions(self) -> list[NodeFunction]:
        return [as_function(node) for node in self._nodes]

    def __call__(self, values: Memo) -> list[Value]:
        memo = self._constants | {data: data.container.storage[0] for data in self._data} | values
        with np.errstate(all="ignore"):
            for node, function, spent in zip(self._nodes, self._functions, self._spent, strict=True):
                memo.update(zip(node.outputs, function(*map(memo.__getitem__, node.inputs)), strict=True))
                for variable in spent:
                    del memo[variable]
        return [memo[output] for output in self._outputs]


def as_function(node: Apply) -> NodeFunction:
    """A function from the values of the node's inputs to those of its outputs."""
    function = _shortcut(node)
    if function is None:
        return _as_written(node)
    dtype = node.outputs[0].dtype
    if kind(node.outputs[0]) in _ARITHMETIC and any(variable.dtype != dtype for variable in node.inputs):
        return lambda *values: (np.asarray(function(*(np.asarray(value, dtype) for value in values)), dtype),)
    return lambda *values: (np.asarray(function(*values), dtype),)


def _shortcut(node: Apply) -> Callable | None:
    """A direct NumPy function for the node, if we have one. PyTensor's own checks much, and loops over batches."""
    output = node.outputs[0]
    op = core(node.op)
    name = kind(output)
    if not all(map(is_tensor, [*node.inputs[:1], output])):
        return None
    if is_elementwise(output):
        return _ELEMENTWISE.get(name)
    if name == "CheckParameterValue":
        return lambda value, *conditions: np.where(all(conditions), value, -np.inf)
    if name == "AllocEmpty":
        return lambda *shape: np.zeros(shape)
    if name == "Dot" and all(map(is_tensor, node.inputs)):
        return np.matmul
    if isinstance(node.op, Blockwise) and node.op.batch_ndim(node):
        if name == "Cholesky" and op.lower:
            return _cholesky
        if name == "MatrixInverse":
            return np.linalg.inv
        if name == "SolveTriangular" and not op.unit_diagonal:
            return lambda a, b: _substitute(a, b, op.lower, op.b_ndim)
    return None


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Lower factors, or NaN as PyTensor gives if a matrix is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def _substitute(a: np.ndarray, b: np.ndarray, lower: bool, b_ndim: int) -> np.ndarray:
    """Triangular solves, a coordinate at a time for the whole batch."""
    b = b[..., None] if b_ndim == 1 else b
    size = a.shape[-1]
    x = np.zeros(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    for i in range(size) if lower else reversed(range(size)):
        done = slice(i) if lower else slice(i + 1, size)
        x[..., i, :] = (b[..., i, :] - (a[..., i, done, None] * x[..., done, :]).sum(-2)) / a[..., i, i, None]
    return x[..., 0] if b_ndim == 1 else x


def _as_written(node: Apply) -> NodeFunction:
    """The node's own Python implementation."""
    node = node.clone()  # making a thunk leaves notes on the node
    if isinstance(node.op, HasInnerGraph):
        node.op = node.op.clone()
    inputs, outputs = ([[None] for _ in variables] for variables in (node.inputs, node.outputs))
    storage = dict(zip([*node.inputs, *node.outputs], inputs + outputs, strict=True))
    inputs = [storage[variable] for variable in node.inputs]
    with pytensor.config.change_flags(cxx=""):  # an inner graph would go to the C++ compiler
        thunk = node.op.make_thunk(node, storage, {variable: [True] for variable in storage}, [], impl="py")

    def run(*values: Value) -> list[Value]:
        for cell, value in zip(inputs, values, strict=True):
            cell[0] = value
        try:
            thunk()
            return [cell[0] for cell in outputs]
        finally:
            for cell in inputs + outputs:
                cell[0] = None  # or they would stay in memory, and the operation would write over its last result

    return run
