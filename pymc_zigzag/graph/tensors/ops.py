"""What PyTensor's operations are, by name: their modules and their fields differ between the releases we support."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_zigzag.sweep.algebra import long_arrays
from pymc_zigzag.sweep.algebra.long_arrays import compact, counting, even, is_even

Shape = tuple[int, ...]

COPIES = {"Identity", "ViewOp", "DeepCopyOp", "SpecifyShape", "ZeroGrad", "DisconnectedGrad", "GradScale", "GradClip"}
SCATTERS = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
GATHERS = {"AdvancedSubtensor", "AdvancedSubtensor1"}
_REARRANGEMENTS = GATHERS | {
    *("DimShuffle", "Reshape", "JoinDims", "SplitDims", "Subtensor", "Alloc", "ExtractDiag", "Repeat", "Split")
}
_SPELLINGS = {
    "CumOp": "cumprod",  # a cumulative sum is linear, so no message names it
    "IntDiv": "//",
    "MatrixInverse": "inv",
    "Mod": "%",
    "RoundHalfAwayFromZero": "round",
    "RoundHalfToEven": "round",
}


def kind(variable: Variable) -> str:
    """The name of the operation that made a variable: `Add` for a sum of tensors, `Sum` for one along axes."""
    if variable.owner is None:
        return ""
    op = variable.owner.op
    op = op.scalar_op if isinstance(op, Elemwise) else core(op)
    name = type(op).__name__
    # A user's own operation may bear a familiar name.
    return name if type(op).__module__.startswith(("pytensor.", "pymc.")) else f"{name} (a custom operation)"


def spelling(variable: Variable) -> str:
    """What a user writes for the operation that made a variable."""
    name = kind(variable)
    return _SPELLINGS.get(name, name.lower().removesuffix("op"))


def core(op: Op) -> Op:
    """The operation itself, without any batching around it."""
    return op.core_op if isinstance(op, Blockwise) else op


def is_elementwise(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, Elemwise)


def is_tensor(variable: Variable) -> bool:
    """Whether it is a dense array without labels."""
    return type(variable.type) is pt.TensorType


def moved_inputs(variable: Variable) -> range:
    """If each entry of the variable is a copy of an entry of some inputs, the positions of those inputs."""
    name = kind(variable)
    if name in _REARRANGEMENTS:
        return range(1)
    if name in SCATTERS and core(variable.owner.op).set_instead_of_inc:
        return range(2)
    if name in ("Join", "MakeVector"):
        axis_is_input = name == "Join" and not hasattr(core(variable.owner.op), "axis")
        return range(axis_is_input, len(variable.owner.inputs))
    return range(0)


def move_again(variable: Variable, replacements: Sequence[Variable]) -> Variable:
    """The same movement of entries, applied to other float64 tensors of the same shapes."""
    if kind(variable) == "MakeVector":
        return pt.stack(list(replacements))
    inputs = list(variable.owner.inputs)
    where = moved_inputs(variable)
    inputs[where.start : where.stop] = replacements
    return variable.owner.op.make_node(*inputs).outputs[variable.index]


def reduced_axes(variable: Variable) -> Shape:
    """The axes of its input that a reduction such as `sum` runs along, in rising order."""
    axis = variable.owner.op.axis
    ndim = variable.owner.inputs[0].ndim
    return tuple(range(ndim)) if axis is None else tuple(sorted(int(a) % ndim for a in np.atleast_1d(axis)))


def places(shape: Shape) -> np.ndarray:
    """Each entry's position in the raveled tensor."""
    return counting(int(np.prod(shape, dtype=int))).reshape(shape)


def spread(shape: Shape, over: Shape) -> np.ndarray:
    """For each entry of a broadcast tensor, raveled, the position that it comes from."""
    if np.prod(shape) == 1:
        return even(0, int(np.prod(over, dtype=int)))
    return np.broadcast_to(places(shape), over).ravel()


def groups(shape: Shape, axes: Shape) -> np.ndarray:
    """For each entry, raveled, the position that it goes to when `axes` are reduced."""
    return spread(tuple(1 if axis in axes else length for axis, length in enumerate(shape)), shape)


def real(tensor: Variable | ArrayLike) -> Variable:
    """The tensor in float64. PyTensor stores small constants in narrow types, and would compute in those."""
    if isinstance(tensor, Variable):
        return tensor.astype("float64")
    array = np.asarray(tensor, float)
    if array.size < long_arrays.LONG:
        return pt.as_tensor(array)
    # A graph is kept for long, so it should not hold a number for each row of the data without need.
    return (
        filled(array.flat[0], array.shape)
        if is_even(compact(array.reshape(-1)))
        else pt.as_tensor(np.ascontiguousarray(array))
    )


def named_input(name: str, shape: Shape) -> Variable:
    """`pt.tensor` would refuse a user's name that looks like a dtype, as any with a comma does."""
    return pt.TensorType("float64", shape)(name)


def filled(value: float, shape: Shape, dtype: str = "float64") -> Variable:
    if np.prod(shape) < long_arrays.LONG:
        return pt.constant(np.full(shape, value, dtype), dtype=dtype)
    return pt.broadcast_to(pt.constant(np.array(value, dtype), dtype=dtype), shape)


def numbered(shape: Shape, first: int = 0) -> Variable:
    """`places`, counted from `first`, as a graph in float64."""
    size = int(np.prod(shape, dtype=int))
    if size < long_arrays.LONG:
        return real(places(shape) + first)
    return pt.specify_shape(pt.arange(first, first + size, dtype="float64").reshape(shape), shape)


def take(tensor: Variable, index: np.ndarray) -> Variable:
    """`tensor[index]`. Given a NumPy index, PyTensor would loop over its entries in Python."""
    return tensor[pt.constant(np.ascontiguousarray(index))]


def pending(outputs: Iterable[Variable], memo: dict) -> list[Apply]:
    """The nodes between the keys of `memo` and `outputs`, parents first."""
    order = []
    seen = set()
    stack = [(variable, False) for variable in outputs]
    while stack:
        variable, ready = stack.pop()
        if ready:
            order.append(variable.owner)
        elif variable not in memo and variable.owner is not None and variable.owner not in seen:
            seen.add(variable.owner)
            stack.append((variable, True))
            stack.extend((parent, False) for parent in variable.owner.inputs)
    return order


def depends_on(graph: Variable, variables: Iterable[Variable]) -> bool:
    """Whether any of the variables is in the graph. `Facts.leaves` is faster for many such questions."""
    return not set(variables).isdisjoint(ancestors([graph]))


def rebuild(
    outputs: Sequence[Variable], memo: dict, rule: Callable[[Apply], Sequence[Variable] | None] | None = None
) -> list[Variable]:
    """The graph with the keys of `memo` replaced, and each node passed through `rule`. What is unchanged is shared."""
    for node in pending(outputs, memo):
        inputs = [memo.get(variable, variable) for variable in node.inputs]
        same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
        if not hasattr(node, "clone_with_new_inputs"):  # PyTensor 3 freezes the nodes of inner graphs
            twin = node.op.make_node(*inputs)
        else:
            twin = node if same else node.clone_with_new_inputs(inputs, strict=False)
        memo.update(zip(node.outputs, (rule(twin) if rule else None) or twin.outputs, strict=True))
    return [memo.get(variable, variable) for variable in outputs]


def skip_checks(node: Apply) -> list[Variable] | None:
    """A rule for `rebuild` that drops PyMC's checks of parameters."""
    return node.inputs[:1] if kind(node.outputs[0]) == "CheckParameterValue" else None
