"""What can be learnt about a symbolic argument while the model is being built. Nothing here compiles a function."""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.exceptions import BlockModelAccessError
from pymc.pytensorf import constant_fold, rvs_in_graph
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from pymc_zigzag.distributions.data.containers import as_pandas
from pymc_zigzag.graph.model.labelled import lowered, unlabelled
from pymc_zigzag.graph.tensors import analysis
from pymc_zigzag.graph.tensors.ops import Shape, pending, rebuild

TensorLike: TypeAlias = Variable | ArrayLike


def as_real_tensor(value: TensorLike) -> Variable:
    """A floating-point tensor, also of a data frame or an xarray object."""
    if isinstance(value, Variable):
        return unlabelled(value).astype("float64")
    value = as_pandas(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_numpy(dtype=float)
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return pt.as_tensor(value, dtype="float64" if np.isscalar(value) else None).astype("float64")


def enclosing_model() -> pm.Model | None:
    """The outermost model. There is none to be had inside the function of a `pm.CustomDist`."""
    try:
        model = pm.Model.get_context(error_if_none=False)
    except BlockModelAccessError:
        return None
    return None if model is None else model.root


def is_free(tensor: Variable) -> bool:
    """Whether it depends on a random variable or, inside a log density, on the value of one."""
    return bool(rvs_in_graph(tensor)) or any(True for _ in explicit_graph_inputs(tensor))


def present_value(tensor: Variable) -> np.ndarray:
    """The present value. Random variables are drawn, but their generators do not advance."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    return np.asarray(analysis.evaluate(rebuild([lowered(tensor)], {}, _inline), {})[0])


def _inline(node: Apply) -> Sequence[Variable] | None:
    """A rule for `rebuild` that opens inner graphs, which PyTensor would compile."""
    if not isinstance(node.op, OpFromGraph):
        return None
    return rebuild(node.op.inner_outputs, dict(zip(node.op.inner_inputs, node.inputs, strict=True)), _inline)


def specimen(tensor: Variable) -> np.ndarray | None:
    """The value, or one that it can take. None if there is none to be had at once, as from a flat prior."""
    if not is_free(tensor):
        return present_value(tensor)
    try:
        with warnings.catch_warnings(action="ignore"):
            [graph] = rebuild([tensor], _points_in_range(tensor))
            [graph] = rebuild([lowered(graph)], {}, _inline)
            if any(isinstance(node.op, HasInnerGraph) for node in pending([graph], {})):
                return None
            value = present_value(graph)
    except Exception:
        return None
    return value if np.isfinite(value).all() else None


def _points_in_range(tensor: Variable) -> dict[Variable, Variable]:
    """Stand-ins, from their transforms, for the variables whose draws may take a compiled loop, as LKJ's do."""
    model = pm.Model.get_context(error_if_none=False)
    transforms = {} if model is None else model.rvs_to_transforms
    points = {}
    for rv in ancestors([tensor]):
        if transforms.get(rv) is not None and isinstance(rv.owner.op, OpFromGraph):
            shape = present_shape(transforms[rv].forward(rv, *rv.owner.inputs))
            unconstrained = as_real_tensor(np.random.default_rng(0).uniform(0.1, 0.3, shape))
            points[rv] = transforms[rv].backward(unconstrained, *rv.owner.inputs)
    return points


def present_shape(tensor: Variable) -> Shape:
    """The shape, with the model's data as they are now."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    [shape] = constant_fold([lowered(tensor).shape], raise_not_constant=False)
    return tuple(int(length) for length in present_value(pt.as_tensor(shape)))


def require_fixed(part: str, advice: str, **arguments: Variable) -> None:
    """Refuse an argument that depends on a random variable, with `advice` on what to do instead."""
    for name, tensor in arguments.items():
        if is_free(tensor):
            raise ValueError(f"{part}: `{name}` depends on a random variable. {advice}")


def check_broadcast(part: str, what: str, found: Shape, shape: Shape) -> None:
    """Refuse an argument whose shape, `found`, does not broadcast to `shape`."""
    if len(found) > len(shape) or any(a not in (1, b) for a, b in zip(found[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{part}: {what} is for shape {found}, which does not fit the shape {shape}.")
