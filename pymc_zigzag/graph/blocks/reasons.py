"""Why a variable is refused, in the words of the model's author rather than those of PyMC's log density."""

import re
from collections.abc import Iterator, Sequence

import pytensor
from pymc.distributions.distribution import Distribution, PartialObservedRV
from pymc.model import Model
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_zigzag.graph.model.labelled import is_labelled, lowered, unlabelled
from pymc_zigzag.graph.proof.prover import Proof
from pymc_zigzag.graph.tensors.ops import core, is_tensor, kind, pending, spelling

NO_GRADIENT = (NotImplementedError, NullTypeGradError)  # what PyTensor raises
_MOST_TERMS = 3  # in one message
_NAMES_AN_OPERATION = re.compile(r"(?:passes through|decides a) `([^`]+)`")
_WITH_LATENTS = {  # words in a cause that hint at hidden latents: what the sweep reads, and our own spelling
    "pm.Censored": ("a censored Normal or LogNormal with known limits", "zz.CensoredMvNormal"),
    "pm.OrderedProbit": ("an ordered probit", "zz.Threshold"),
    "`erf": ("a probit whose probability is exactly a normal distribution function", "zz.Threshold"),
}


def why_not_gaussian(model: Model, proof: Proof) -> str:
    """The rest of a sentence that starts with the name of the one variable in a failed proof."""
    [unknown] = proof.view.unknowns
    rv = model[unknown.name]
    reasons: dict[str, str] = {}
    for term, obstacle in proof.obstacles:
        reasons.setdefault(term, obstacle.reason)
    if unknown.walls is None and unknown.own is not unknown.tensor and unknown.name in reasons:
        # Every term sees the variable through the transform, and would report the operations inside that.
        transform = model.rvs_to_transforms[rv].name
        distribution = _distribution(model, rv) or "its own"
        causes = f"in {rv.name} it has the distribution `{distribution}`, with the {transform} transform"
    else:
        first = list(reasons.items())[:_MOST_TERMS]
        causes = "; ".join(f"in {term} it {_as_written(model, rv, model[term], reason)}" for term, reason in first)
    if all(obstacle.smooth for _, obstacle in proof.obstacles) and not proof.has_faces():
        verdict = (
            f"is not Gaussian: {causes}. Its density is smooth, so zz.MidpointZigzag or PyMC's NUTS can sample it."
        )
    else:
        cure = "Rewrite that term, or leave the variable to another step."
        verdict = f"is not Gaussian within linear constraints: {causes}. {cure}"
    for words, (family, ours) in _WITH_LATENTS.items():
        if words in causes:
            return f"{verdict} zz.ZigzagGibbs() finds the latents of {family}; for other steps, write it with {ours}."
    return verdict


def why_no_gradient(model: Model, values: Sequence[Variable]) -> str:
    """A clause that names the terms which have no gradient in `values`, and the operations at fault."""
    rvs = [model.values_to_rvs[value] for value in values]
    owners = model.basic_RVs + model.potentials
    terms = []
    operations = []
    for owner, density in zip(owners, model.logp(owners, sum=False), strict=True):
        if not _has_gradient(lowered(density), values):
            terms.append(owner.name)
            written = [v for v in _written(model, rvs, owner) if is_tensor(v) and v.dtype.startswith("float")]
            at_fault = [_name(v) for v in written if not _has_gradient(v, v.owner.inputs)]
            operations += at_fault or [_distribution(model, owner) or ""]
    named = ", ".join(f"`{name}`" for name in dict.fromkeys(operations) if name)
    return f"the term of {', '.join(terms)} has no gradient" + (f", because of {named}" if named else "")


def _has_gradient(output: Variable, inputs: Sequence[Variable]) -> bool:
    continuous = [v for v in inputs if getattr(v.type, "dtype", "").startswith("float")]
    try:
        pytensor.grad(output.sum(), continuous, disconnected_inputs="ignore")
    except NO_GRADIENT:
        return False
    return True


def _as_written(model: Model, rv: Variable, owner: Variable, reason: str) -> str:
    """The reason, unless it names an operation that lies inside a distribution or a function: then that one's name."""
    if (match := _NAMES_AN_OPERATION.search(reason)) is None:
        return reason
    operation = match[1]
    distribution = _distribution(model, owner)
    written = _written(model, [rv], owner)
    if distribution == "pm.Categorical" and f"{owner.name}_probs" in model.named_vars:
        # These two build a Categorical, and leave no other mark than this Deterministic.
        is_logistic = any(kind(variable) == "Sigmoid" for variable in written)
        return f"enters `pm.Ordered{'Logistic' if is_logistic else 'Probit'}`"
    inside = f", on its way into `{distribution}`" if distribution else ""
    if operation in map(spelling, written):
        return reason + inside
    for variable in written:
        op = core(variable.owner.op)
        if isinstance(op, OpFromGraph) and operation in map(spelling, ancestors(op.inner_outputs)):
            return f"passes through `{spelling(variable)}`{inside}"
    if distribution is None:
        return reason
    return f"has the distribution `{distribution}`" if owner is rv else f"enters `{distribution}`"


def _written(model: Model, rvs: Sequence[Variable], owner: Variable) -> list[Variable]:
    """The expressions in `rvs` that the user gave to a potential or a distribution, inner ones first."""
    graphs = owner.owner.inputs if owner in model.basic_RVs else [owner]
    reached = set(rvs)
    found = []
    for node in pending(graphs, dict.fromkeys(model.basic_RVs)):
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
            is_distribution = hasattr(node.op, "ndim_supp")  # as the one inside `pm.Censored`
            found += [] if is_distribution else [_plain_operation(node.outputs[0])]
    return found


def _plain_operation(variable: Variable) -> Variable:
    """A labelled variable's counterpart, so that its operation bears the usual name."""
    if not is_labelled(variable):
        return variable
    node = variable.owner
    alone = node.clone_with_new_inputs([parent.type() for parent in node.inputs]).outputs[0]
    return lowered(unlabelled(alone))


def _name(variable: Variable) -> str:
    """An operation that wraps a Python function goes by that function's name."""
    wrapped = re.fullmatch(r"FromFunctionOp\{(.*)\}", str(variable.owner.op))
    return wrapped[1] if wrapped else spelling(variable)


def _distribution(model: Model, owner: Variable) -> str | None:
    """Such as `pm.Dirichlet`. None for a potential, and for a distribution that is not PyMC's own."""
    if owner not in model.basic_RVs:
        return None
    node = owner.owner
    if isinstance(node.op, PartialObservedRV):
        node = node.inputs[0].owner
    op = getattr(node.op, "core_op", node.op)  # `pymc.dims` wraps the plain operation
    for distribution in _subclasses(Distribution):
        rv_type = getattr(distribution, "rv_type", None)
        if rv_type is type(op) and distribution.__module__.startswith("pymc."):
            name = distribution.__name__.lstrip("_")
            return None if name.startswith("Custom") else f"pm.{name}"
    return None


def _subclasses(parent: type) -> Iterator[type]:
    children: list[type] = parent.__subclasses__()
    for child in children:
        yield child
        yield from _subclasses(child)
