"""What is known of a graph's variables whatever the block: their leaves, shapes, constant values and zeros."""

import copy
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.type import RandomType

from pymc_zigzag.graph.tensors import ops
from pymc_zigzag.graph.tensors.numpy_eval import Memo, Value, as_function, is_long, last_uses
from pymc_zigzag.graph.tensors.ops import Shape, is_elementwise, is_tensor, kind, pending, rebuild
from pymc_zigzag.sweep.algebra import long_arrays

Leaves = frozenset[Variable]
_NONE: Leaves = frozenset()
_NEARBY = (0.05, 0.25)  # the range of a probe's offsets: not zero, and small enough to leave parameters valid
_REMEMBERED_LONG = 4  # arrays
_SHAPED_BY_SHAPES = {
    *("Dot", "DimShuffle", "Join", "MakeVector", "ExtractDiag", "CumOp", "Argmax", "SortOp", "ArgSortOp", "Shape"),
    *("Assert", "CheckAndRaise", "CheckParameterValue", "ScalarFromTensor", "TensorFromScalar", "SearchsortedOp"),
    *ops.SCATTERS,
    *ops.COPIES,
}


def evaluate(outputs: Sequence[Variable], memo: Memo, shapes: dict[Variable, Shape] | None = None) -> list[Value]:
    """The values of `outputs`, given those of the graph's inputs in `memo`.

    That keeps all that is computed, but for long arrays on the way. Of those, `shapes` keeps the shape.
    """

    def known(variable: Variable) -> Value:
        if variable in memo:
            return memo[variable]
        return variable.data if isinstance(variable, Constant) else variable.container.storage[0]

    with np.errstate(all="ignore"):
        nodes = pending(outputs, memo)
        given = {variable for node in nodes for variable in node.outputs if variable in memo}
        for node, spent in zip(nodes, last_uses(nodes, [*outputs, *given]), strict=True):
            memo.update(zip(node.outputs, as_function(node)(*map(known, node.inputs)), strict=True))
            for variable in (variable for variable in spent if is_long(memo[variable])):
                shape = memo.pop(variable).shape
                if shapes is not None:
                    shapes[variable] = shape
    return [known(variable) for variable in outputs]


def is_data(leaf: Variable) -> bool:
    """Whether `pm.set_data` could change it, as it can a dimension's length."""
    return isinstance(leaf, SharedVariable) and not isinstance(leaf.type, RandomType)


def present_data(leaves: Iterable[Variable]) -> dict[Variable, Variable]:
    """A memo for `rebuild` that makes constants of the data among these leaves."""
    return {data: data.type.make_constant(data.get_value()) for data in filter(is_data, leaves)}


class Facts:
    """Answers questions about graphs, and remembers the answers.

    `start` gives the value variables a value, so that shapes can be computed. A proof may rest on shapes and on the
    values of constants, but on no other value.
    """

    def __init__(self, start: dict[Variable, np.ndarray]) -> None:
        self.start = start
        self.pinned: set[Variable] = set()  # data whose values have set a shape
        self.only_walls: dict[tuple, list] = {}  # what proofs have found of the terms that are nothing else
        self._values = dict(start)
        self._long: list[Variable] = []  # those of the values that will be forgotten, the oldest first
        self._kept: list[Variable] = []
        self._shapes: dict[Variable, Shape] = {}
        self._leaves: dict[Variable, Leaves] = {}
        self._shapers: dict[Variable, Leaves] = {}
        self._nonzero: dict[Variable, np.ndarray] = {}
        self._plain: dict[Variable, Variable] = {}

    def with_start(self, more: dict[Variable, np.ndarray]) -> "Facts":
        """Facts about more value variables. All else that they know, they share with these."""
        twin = copy.copy(self)
        twin.start = self.start | more
        self._values.update(more)
        return twin

    def stand_in(self, placeholder: Variable, graph: Variable, always: bool) -> None:
        """Give a placeholder a graph's shape, and its zeros too if that graph will `always` replace it."""
        self._values[placeholder] = self.value(graph)
        if always:
            self._nonzero[placeholder] = self.nonzero(graph)

    def probes(self) -> list[Memo]:
        """Memos for `evaluate`: at a point near the start, where nothing is zero by chance, and at the start."""
        constants = {v: value for v, value in self._values.items() if not self.leaves(v)}
        noise = np.random.default_rng(0).uniform
        nearby = {
            v: (value + noise(*_NEARBY, value.shape)).astype(v.dtype) if value.dtype.kind == "f" else value
            for v, value in self.start.items()
        }
        return [constants | {v: np.asarray(value) for v, value in point.items()} for point in (nearby, self.start)]

    def value(self, variable: Variable) -> Value:
        """The variable's value at the start."""
        return self._evaluate([variable])[0]

    def _evaluate(self, variables: list[Variable]) -> list[Value]:
        new = [variable for variable in variables if variable.owner is not None and variable not in self._values]
        values = evaluate(variables, self._values, self._shapes)
        self._long += [variable for variable in new if is_long(self._values[variable])]
        while len(self._long) > _REMEMBERED_LONG:
            self._forget(self._long.pop(0))
        return values

    def _forget(self, variable: Variable) -> None:
        self._shapes[variable] = self._values.pop(variable).shape

    def keep_constants_of(self, graphs: Sequence[Variable]) -> None:
        """Compute their long constants once for all proofs, and keep them until `forget_long_values`."""
        frontier = [variable for variable in self._frontier(graphs) if variable not in self._values]
        long = [variable for variable in frontier if np.prod([n or 0 for n in variable.type.shape]) >= long_arrays.LONG]
        evaluate(long, self._values, self._shapes)
        self._kept += long

    def forget_long_values(self) -> None:
        self.only_walls.clear()
        for remembered in self._long, self._kept:
            while remembered:
                self._forget(remembered.pop())

    def shape(self, variable: Variable) -> Shape:
        static = getattr(variable.type, "shape", ())
        return static if None not in static else self._shapes.get(variable) or self.value(variable).shape

    def size(self, variable: Variable) -> int:
        return int(np.prod(self.shape(variable), dtype=int))

    def flat(self, variable: Variable, shape: Shape | None = None) -> Variable:
        """The variable as a vector, after broadcasting it to `shape`."""
        if shape is not None and self.shape(variable) != shape:
            variable = pt.broadcast_to(pt.specify_shape(variable, self.shape(variable)), shape)
        return variable if variable.ndim == 1 else variable.reshape((self.size(variable),))

    def leaves(self, variable: Variable) -> Leaves:
        """The value variables, data and random generators that it is computed from."""
        for node in pending([variable], self._leaves):
            found = _NONE.union(*(self._leaves.get(v, _NONE) if v.owner else _leaf(v) for v in node.inputs))
            self._leaves.update(dict.fromkeys(node.outputs, found))
        return self._leaves[variable] if variable.owner else _leaf(variable)

    def leaves_of(self, variables: Iterable[Variable]) -> Leaves:
        """The leaves of any of these."""
        return _NONE.union(*map(self.leaves, variables))

    def shapers(self, variable: Variable) -> Leaves:
        """The leaves whose values, not just shapes, may decide its shape."""
        for node in pending([variable], self._shapers):
            inherited = (self._shapers.get(v, _NONE) for v in node.inputs)
            found = _NONE.union(*inherited, *map(self.leaves, _shaping_inputs(node)))
            for output in node.outputs:
                self._shapers[output] = found if None in getattr(output.type, "shape", (None,)) else _NONE
        return self._shapers.get(variable, _NONE)

    def constant(self, variable: Variable) -> np.ndarray | None:
        """The variable's value if it has no leaves, and otherwise None."""
        return None if self.leaves(variable) else self.value(variable)

    def everywhere(self, condition: Variable) -> bool:
        """Whether it is a constant, and true in every entry."""
        return not self.leaves(condition) and bool(np.all(self.value(condition)))

    def picked(self, vector: Variable, places: np.ndarray) -> Variable:
        """`vector[places]`, with no new node if those are all its entries in order."""
        return vector if np.array_equal(places, np.arange(self.size(vector))) else ops.take(vector, places)

    def _frontier(self, outputs: Sequence[Variable]) -> list[Variable]:
        """The largest constant subgraphs."""
        frontier = []
        seen = set()
        stack = list(outputs)
        while stack:
            variable = stack.pop()
            if variable.owner is not None and variable not in seen:
                seen.add(variable)
                if is_tensor(variable) and not self.leaves(variable):
                    frontier.append(variable)
                else:
                    stack.extend(variable.owner.inputs)
        return frontier

    def fold(self, outputs: Sequence[Variable]) -> list[Variable]:
        """The same graphs, with each constant subgraph replaced by its value."""
        frontier = self._frontier(outputs)
        values = zip(frontier, self._evaluate(frontier), strict=True)
        return rebuild(outputs, {variable: pt.constant(value, dtype=variable.dtype) for variable, value in values})

    def plain(self, variable: Variable) -> Variable:
        """The graph with inner graphs inlined and shapes made constants, so that it depends only on what it reads."""
        return rebuild([variable], self._plain, self._simplify)[0]

    def _simplify(self, node: Apply) -> Sequence[Variable] | None:
        """The rule by which `plain` rebuilds a graph."""
        output = node.outputs[0]
        name = kind(node.outputs[0])
        if isinstance(node.op, OpFromGraph) and not any(isinstance(v.type, RandomType) for v in node.inputs):
            inner = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
            return rebuild(node.op.inner_outputs, inner, self._simplify)
        sums_a_number = name == "Sum" and node.inputs[0].type == output.type and not output.ndim  # as in CAR
        if name in ops.COPIES - {"SpecifyShape"} or sums_a_number:
            return node.inputs[:1]
        if name == "IfElse" and len(node.outputs) == 1 and is_tensor(output):
            alike = len({self.shape(branch) for branch in node.inputs[1:]}) == 1
            return [pt.switch(*node.inputs)] if alike and not any(map(self.shapers, node.inputs)) else None
        if name not in ("Shape", "Shape_i", "Second"):
            return None
        measured = node.inputs[0]
        if not all(map(is_data, self.shapers(measured))):
            return None
        self.pinned |= self.shapers(measured)
        if name == "Second":
            return [pt.broadcast_to(node.inputs[1], self.shape(output))] if is_tensor(output) else None
        shape = self.shape(measured)
        return [pt.constant(np.array(shape if name == "Shape" else shape[node.op.i], "int64"), dtype="int64")]

    def nonzero(self, variable: Variable) -> np.ndarray:
        """False where an entry is zero for all values of the leaves."""
        if variable not in self._nonzero:
            self._nonzero[variable] = np.broadcast_to(self._find_nonzero(variable), self.shape(variable))
        return self._nonzero[variable]

    def _find_nonzero(self, variable: Variable) -> Value:
        if not self.leaves(variable):
            return self.value(variable) != 0
        name = kind(variable)
        inputs = variable.owner.inputs if variable.owner else []
        if not inputs or not all(map(is_tensor, inputs[:1])) or self.shapers(variable):
            return True
        if name in ("Mul", "Add", "Sub"):
            return reduce(np.logical_and if name == "Mul" else np.logical_or, map(self.nonzero, inputs))
        if name in ("Neg", "TrueDiv", "Cast", "Sqr", "Sqrt", "Abs", "SpecifyShape", "Assert"):
            return self.nonzero(inputs[0])
        if name == "Switch":
            chosen = self.nonzero(inputs[0]) & self.nonzero(inputs[1])
            return chosen | self.nonzero(inputs[2]) & (bool(self.leaves(inputs[0])) | ~self.nonzero(inputs[0]))
        if name == "Cholesky":
            triangle = np.tri(self.shape(variable)[-1], dtype=bool)
            return triangle if ops.core(variable.owner.op).lower else triangle.T
        moved = ops.moved_inputs(variable)
        if moved and not any(self.leaves(v) for i, v in enumerate(inputs) if i not in moved):
            masks = [self.nonzero(inputs[i]) for i in moved]
            if not all(mask.all() for mask in masks):
                return evaluate([ops.move_again(variable, [ops.real(mask) for mask in masks])], {})[0] != 0
        return True


def _leaf(variable: Variable) -> Leaves:
    return _NONE if isinstance(variable, Constant) else frozenset([variable])


def _shaping_inputs(node: Apply) -> list[Variable]:
    """The inputs whose values may decide an output's shape."""
    output = node.outputs[0]
    name = kind(node.outputs[0])
    if is_elementwise(output) or isinstance(node.op, CAReduce) or name in _SHAPED_BY_SHAPES:
        return []
    if name in ("ARange", "Unique", "Nonzero"):
        return node.inputs
    if name == "Subtensor" or name in ops.GATHERS:
        # An integer index leaves the shape alone; a mask or the end of a slice does not.
        slices = [entry for entry in getattr(ops.core(node.op), "idx_list", ()) if isinstance(entry, slice)]
        if all(entry == slice(None) for entry in slices):
            return [v for v in node.inputs[1:] if getattr(v.type, "dtype", "bool") == "bool"]
        return node.inputs[1:]
    first = 1 if ops.moved_inputs(output) else 0
    return [v for v in node.inputs[first:] if str(getattr(v.type, "dtype", "")).startswith(("int", "uint", "bool"))]
