"""PyMC's guarded formulas for normal probabilities, rewritten in the error function.

A formula is known by building it anew with PyMC's own function, from what seem to be its arguments, and comparing.
"""

from collections.abc import Iterator
from itertools import islice, product

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lccdf, normal_lcdf
from pytensor.graph.basic import Apply, Constant, Variable, equal_computations
from pytensor.graph.traversal import walk

from pymc_zigzag.graph.tensors.ops import kind, real, rebuild

_NEAREST = 60  # variables above a formula's result, among which its arguments are looked for


def _cdf(z: Variable) -> Variable:
    return 0.5 * pt.erfc(-real(z) / real(2.0**0.5))


def _near(variable: Variable, name: str) -> Iterator[Variable]:
    above = walk([variable], lambda v: v.owner.inputs if v.owner else [])
    return (found for found in islice(above, _NEAREST) if kind(found) == name)


def _standardised(formula: Variable) -> Iterator[tuple[Variable, Variable, Variable]]:
    """Each x, mean and deviation of an (x - mean) / deviation in it."""
    for ratio in _near(formula, "TrueDiv"):
        top, deviation = ratio.owner.inputs
        if kind(top) == "Sub":
            yield *top.owner.inputs, deviation


def _of_one_side(log: Variable) -> Variable | None:
    for x, mean, deviation in _standardised(log):
        for formula, sign in (normal_lcdf, 1), (normal_lccdf, -1):
            if equal_computations([formula(mean, deviation, x)], [log]):
                return _cdf(sign * (x - mean) / deviation)
    return None


def _as_given(tensor: Variable) -> list[Variable | float]:
    """What it may have been before PyTensor added axes to it, and made a constant of a Python number."""
    found: list[Variable | float] = [tensor, *tensor.owner.inputs] if kind(tensor) == "DimShuffle" else [tensor]
    if isinstance(constant := found[-1], Constant) and constant.ndim == 0:
        found += [float(constant.data), int(constant.data)]
    return found


def _of_categories(p: Variable) -> Variable | None:
    """Those of `OrderedProbit`."""
    first = next(piece for piece in p.owner.inputs[0].owner.inputs if piece.ndim)
    for x, _, deviation in _standardised(first):
        if kind(x) != "Subtensor" or kind(x.owner.inputs[0]) != "Sub":
            continue
        padded, cutpoints = x.owner.inputs[0].owner.inputs
        for eta, sigma in product(_as_given(padded)[1:2], _as_given(deviation)):
            if equal_computations([pm.OrderedProbit.compute_p(eta, cutpoints, sigma)], [p]):
                below = _cdf((cutpoints - padded) / pt.shape_padright(sigma))
                return pt.concatenate([below[..., :1], below[..., 1:] - below[..., :-1], 1 - below[..., -1:]], axis=-1)
    return None


def _rewritten(node: Apply) -> list[Variable] | None:
    output = node.outputs[0]
    if kind(output) != "Exp":
        return None
    [log] = node.inputs
    check = log.owner if kind(log) == "CheckParameterValue" else None
    log = log if check is None else check.inputs[0]
    if kind(node.inputs[0]) == "Join":
        found = _of_categories(output)
    elif kind(log) == "Switch":
        found = _of_one_side(log)
    else:
        return None
    if found is None or found.type.ndim != output.type.ndim:
        return None
    return [found if check is None else check.op(found, *check.inputs[1:])]


def in_error_functions(p: Variable, variables: list[Variable]) -> Variable:
    """The same probabilities. The graph above the model's `variables` is left alone."""
    return rebuild([p], {variable: variable for variable in variables}, _rewritten)[0]
