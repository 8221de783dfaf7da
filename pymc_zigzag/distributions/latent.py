"""An outcome's latent variable: where it starts, how it follows free cutpoints, and how predictions redraw it."""

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.model_graph import random_variable_symbol
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_zigzag.graph import Law, gaussian_law, transform_range


class LatentRV(SymbolicRandomVariable):
    """A variable with the distribution of `draw`, which starts in the cell between `lower` and `upper`.

    The walls belong to the observed variable. So a cell that is out of date costs speed, not exactness.
    """

    @classmethod
    def build(cls, draw: Variable, lower: Variable, upper: Variable) -> Variable:
        dummies = [draw.type(), lower.type(), upper.type()]
        op = cls(dummies, [dummies[0].copy()], ndim_supp=getattr(draw.owner.op, "ndim_supp", 0))
        op._print_name = getattr(draw.owner.op, "_print_name", cls._print_name)
        op.name = random_variable_symbol(draw)
        return op(draw, lower, upper)

    def dist_params(self, node: Apply) -> list[Variable]:
        """What PyMC prints."""
        law = node.inputs[0].owner
        return law.inputs[1:] if getattr(law.op, "signature", None) is None else law.op.dist_params(law)


@_logprob.register(LatentRV)
def _log_density(
    op: LatentRV, values: list[Variable], draw: Variable, lower: Variable, upper: Variable, **kwargs: object
) -> Variable:
    return _logprob(draw.owner.op, values, *draw.owner.inputs, **kwargs)


@gaussian_law.register(LatentRV)
def _law(op: LatentRV, draw: Variable, lower: Variable, upper: Variable) -> Law | None:
    return gaussian_law(draw.owner.op, *draw.owner.inputs)


@_support_point.register(LatentRV)
def _start(op: LatentRV, rv: Variable, draw: Variable, lower: Variable, upper: Variable) -> Variable:
    middle = pt.switch(upper - lower < float("inf"), lower + (upper - lower) / 2, support_point(draw))
    return pt.specify_shape(pt.clip(middle, lower, upper), draw.type.shape)


class PlaceInCell(Transform):
    """Measures each latent from an edge of its cell, in units of the cell's width if that is finite.

    While NUTS moves the cutpoints the latents move along, and the density stays smooth. Unlike an interval transform
    this one is affine: the zigzag step keeps to the walls by itself, and no gradient pays for an exponential.
    """

    name = "cell"

    def __init__(self, ndim_supp: int) -> None:
        self.ndim_supp = ndim_supp

    @staticmethod
    def _frame(draw: Variable, lower: Variable, upper: Variable) -> tuple[Variable, Variable]:
        """Each latent's origin and unit."""
        bounded = ~pt.isinf(lower) & ~pt.isinf(upper) & (lower < upper)
        edge = pt.switch(pt.isinf(lower), upper, lower)
        return pt.switch(pt.isinf(edge) | pt.eq(lower, upper), 0.0, edge), pt.switch(bounded, upper - lower, 1.0)

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        edge, width = self._frame(*inputs)
        return (value - edge) / width

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        edge, width = self._frame(*inputs)
        return edge + width * value

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        _, width = self._frame(*inputs)
        return pt.log(width).sum(tuple(range(-self.ndim_supp, 0)))


@transform_range.register(PlaceInCell)
def _whole_line(transform: PlaceInCell, value: Variable, *inputs: Variable) -> list[Variable]:
    return []


class Replica(Op):
    """Of (latent, twin), the twin if the latent is read from a trace, and otherwise the latent.

    Fitted latents would only repeat the data, so a posterior predictive draw needs a twin with the same distribution.
    A latent that is drawn from its prior or set by `pm.do` is the very one that the outcome has to go with.
    """

    __props__ = ()

    def make_node(self, latent: Variable, twin: Variable) -> Apply:
        return Apply(self, [latent, twin], [latent.type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = inputs[1].copy()


@register_useless
@register_canonicalize
@node_rewriter([Replica])
def _choose_replica(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """Only when a function is compiled does it show which variables are its arguments."""
    latent, twin = node.inputs
    is_argument = latent.owner is None and not isinstance(latent, Constant | SharedVariable)
    return [twin if is_argument else latent]
