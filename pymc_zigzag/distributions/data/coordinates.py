"""Follows a model's dimensions and their labels through an expression."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import convert_dims
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable

from pymc_zigzag.distributions.data.containers import Axes, Axis, Labels
from pymc_zigzag.distributions.gaussian import GaussianRV
from pymc_zigzag.distributions.latent import LatentRV
from pymc_zigzag.distributions.symbolic import enclosing_model, is_free, present_shape, present_value
from pymc_zigzag.graph.model.labelled import is_labelled
from pymc_zigzag.graph.proof.prover import deep_recursion
from pymc_zigzag.graph.tensors import ops

Dims: TypeAlias = str | Sequence[str] | None

# Operations whose result has the axes of their first input.
_KEEPERS = {*ops.COPIES, *ops.SCATTERS, "CumOp", "Assert", "CheckAndRaise", "TensorFromXTensor"}


def named_axes(model: pm.Model, dims: Sequence[str | None]) -> Axes:
    """The axes of a variable with these dimensions."""
    return tuple(Axis(dim, model.coords.get(dim)) for dim in dims)


def axes_of(model: pm.Model, tensor: Variable) -> Axes:
    """Each axis's dimension and labels, as far as the variables that the tensor is made of tell them."""
    if not model.named_vars_to_dims:
        return _unknown(tensor)
    with deep_recursion():
        return _Follower(model).axes(tensor)


def mark_dims(tensor: Variable, dims: Sequence[str] | None) -> None:
    """Give dimensions to a tensor that is no variable of the model, for `argument_axes` alone."""
    tensor.tag.zigzag_dims = dims


def argument_axes(model: pm.Model, tensor: Variable) -> Axes:
    """As `axes_of`, and by the marks of `mark_dims`."""
    if not model.named_vars_to_dims:
        return _unknown(tensor)
    follower = _Follower(model)
    for source in ancestors([tensor]):
        if dims := getattr(source.tag, "zigzag_dims", None):
            follower.known[source] = named_axes(model, dims)
    with deep_recursion():
        return follower.axes(tensor)


def rows_axes(dims: Dims, mu: object) -> Axes:
    """The axes of Gaussian rows: by `dims`, or else by the mean. There is always one for the items."""
    model = enclosing_model()
    if model is not None and dims is not None:
        return named_axes(model, convert_dims(dims)) or (Axis(),)
    if model is not None and isinstance(mu, Variable):
        return axes_of(model, mu) or (Axis(),)
    return (Axis(),)


def _unknown(tensor: Variable) -> Axes:
    return (Axis(),) * getattr(tensor.type, "ndim", 0)


def _agreed(candidates: Sequence[Axis]) -> Axis:
    """What operands that are aligned on an axis say of it: nothing, if they disagree."""
    dims = {axis.dim for axis in candidates} - {None}
    labels = {axis.labels for axis in candidates} - {None}
    if len(labels) > 1:
        return Axis()
    return Axis(dims.pop() if len(dims) == 1 else None, labels.pop() if labels else None)


class _Follower:
    def __init__(self, model: pm.Model) -> None:
        self.known: dict[Variable, Axes] = {
            model[name]: named_axes(model, dims)
            for name, dims in model.named_vars_to_dims.items()
            if len(dims) == model[name].ndim
        }

    def axes(self, tensor: Variable) -> Axes:
        if tensor not in self.known:
            self.known[tensor] = self._follow(tensor) if tensor.owner and _unknown(tensor) else _unknown(tensor)
        return self.known[tensor]

    def _follow(self, tensor: Variable) -> Axes:
        op = tensor.owner.op
        inputs = tensor.owner.inputs
        name = ops.kind(tensor)
        if is_labelled(tensor):
            # `pymc.dims` aligns by name, and keeps a dimension's name when its entries are picked or joined.
            intact = name not in ("Index", "Concat")
            known = [axis for operand in inputs if intact and is_labelled(operand) for axis in self.axes(operand)]
            return tuple(_agreed([axis for axis in known if axis.dim == dim]) for dim in tensor.type.dims)
        if ops.is_elementwise(tensor):
            return self._aligned(tensor, inputs)
        if name in _KEEPERS or isinstance(op, LatentRV):
            return self._aligned(tensor, inputs[:1])
        if isinstance(op, GaussianRV):
            return self._aligned(tensor, inputs[1:2])
        if isinstance(op, RandomVariable):
            parameters = zip(op.dist_params(tensor.owner), op.ndims_params, strict=True)
            return self._aligned(tensor, [parameter for parameter, ndim in parameters if ndim == op.ndim_supp])
        if name == "DimShuffle":
            return tuple(Axis() if axis == "x" else self.axes(inputs[0])[axis] for axis in op.new_order)
        if name == "Alloc":
            return self._aligned(tensor, inputs[:1])
        if isinstance(op, CAReduce):
            return tuple(axis for i, axis in enumerate(self.axes(inputs[0])) if i not in ops.reduced_axes(tensor))
        if name == "Dot":
            return self._product(*inputs)
        return self._moved(tensor) if ops.moved_inputs(tensor) else _unknown(tensor)

    def _aligned(self, tensor: Variable, operands: Sequence[Variable]) -> Axes:
        """The axes of a tensor to which the operands are broadcast."""
        return tuple(
            _agreed(
                [
                    self.axes(operand)[i]
                    for operand in operands
                    if operand.ndim >= -i and (operand.type.shape[i] != 1 or tensor.type.shape[i] == 1)
                ]
            )
            for i in range(-tensor.ndim, 0)
        )

    def _product(self, left: Variable, right: Variable) -> Axes:
        rows, columns = self.axes(left)[:-1], self.axes(right)[1:][-1:]
        if left.ndim != right.ndim or left.ndim <= 2:
            return rows + columns
        batch = zip(rows[:-1], self.axes(right)[:-2], strict=True)
        return (*map(_agreed, batch), rows[-1], *columns)

    def _moved(self, tensor: Variable) -> Axes:
        """The axes after indexing, reshaping or joining."""
        sources = [tensor.owner.inputs[i] for i in ops.moved_inputs(tensor)]
        candidates: list[list[Axis]] = [[] for _ in range(tensor.ndim)]
        for i in range(sources[0].ndim):
            axes = [self.axes(source)[i] for source in sources]
            if set(axes) != {Axis()} and (found := _send_axis(tensor, sources, axes, i)) is not None:
                destination, axis = found
                candidates[destination].append(axis)
        return tuple(map(_agreed, candidates))


def _send_axis(tensor: Variable, sources: list[Variable], axes: list[Axis], i: int) -> tuple[int, Axis] | None:
    """Where axis `i` of the sources ends up, and with what labels. Its positions go through the operation as data."""
    shapes = [present_shape(source) for source in sources]
    starts = np.cumsum([0, *(shape[i] for shape in shapes)])
    numbered = [ops.real(start + np.indices(shape)[i]) for start, shape in zip(starts, shapes, strict=False)]
    moved = ops.move_again(tensor, numbered)
    if is_free(moved) or not (positions := present_value(moved).astype(int)).size:
        return None
    if len(sources) > 1 and positions.shape[i] < starts[-1]:  # joined along another axis
        return i, _agreed(axes)
    varying = [j for j in range(tensor.ndim) if np.diff(positions, axis=j).any()]
    if not varying and tensor.ndim == sources[0].ndim and positions.shape[i] == 1:
        varying = [i]  # a slice of one entry
    if len(varying) != 1:
        return None
    order = np.moveaxis(positions, varying[0], -1)[(0,) * (tensor.ndim - 1)]
    may_change = any(isinstance(leaf, SharedVariable) for leaf in ancestors([moved]))  # by pm.set_data
    if len(sources) == 1 and not may_change and np.array_equal(order, np.arange(starts[-1])):
        return varying[0], axes[0]
    labels = [label for axis, shape in zip(axes, shapes, strict=True) for label in _labels(axis, shape[i])]
    picked = tuple(labels[position] for position in order)
    return None if set(picked) == {None} else (varying[0], Axis(labels=picked))


def _labels(axis: Axis, length: int) -> Labels:
    return axis.labels if axis.labels is not None and len(axis.labels) == length else (None,) * length
