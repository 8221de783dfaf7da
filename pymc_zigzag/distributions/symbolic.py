"""What can be learnt about a symbolic argument while the model is being built."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold, rvs_in_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import explicit_graph_inputs

_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def real(value: Any) -> Variable:
    """A floating-point tensor, also of a pandas or xarray object."""
    if hasattr(value, "to_numpy"):
        value = value.to_numpy(dtype=float) if hasattr(value, "iloc") else value.to_numpy()
    return pt.as_tensor(value, dtype="float64" if np.isscalar(value) else None).astype("float64")


def is_free(tensor: Variable) -> bool:
    """Whether it depends on a random variable or, inside a log density, on the value of one."""
    return bool(rvs_in_graph(tensor)) or any(True for _ in explicit_graph_inputs(tensor))


def evaluate(tensor: Variable) -> np.ndarray:
    """The present value. Random variables are drawn, but their generators do not advance."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    # `eval` would leave its compiled function on the user's variable.
    return np.asarray(tensor.copy().eval(mode=_INTERPRETED))


def specimen(tensor: Variable) -> np.ndarray | None:
    """The value, or one that it can take. None if there is no drawing one, as from a flat prior."""
    if not is_free(tensor):
        return evaluate(tensor)
    try:
        with warnings.catch_warnings(action="ignore"):
            value = evaluate(tensor)
    except Exception:
        return None
    return value if np.isfinite(value).all() else None


def present_shape(tensor: Variable) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tensor.type.shape
    [shape] = constant_fold([tensor.shape], raise_not_constant=False)
    return tuple(int(length) for length in evaluate(pt.as_tensor(shape)))


def require_fixed(part: str, advice: str, **arguments: Variable) -> None:
    for name, tensor in arguments.items():
        if is_free(tensor):
            raise ValueError(f"{part}: `{name}` depends on a random variable. {advice}")


def check_broadcast(part: str, what: str, found: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(found) > len(shape) or any(a not in (1, b) for a, b in zip(found[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{part}: {what} is for shape {found}, which does not fit the shape {shape}.")
