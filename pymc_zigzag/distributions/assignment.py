"""Which variables a bare `pm.sample()` gives to the zigzag step, and when that step runs."""

import functools
from collections.abc import Callable
from typing import Any

from pymc.sampling import mcmc
from pytensor.graph.basic import Variable


def claim(rv: Variable) -> None:
    # The tags of a node, unlike those of its outputs, last through every rebuilding of a model.
    rv.owner.tag.zigzag_latent = True


def is_latent(rv: Variable) -> bool:
    """Whether one of this package's model parts made this variable, or set walls on it."""
    return rv.owner is not None and any(hasattr(mark, "zigzag_latent") for mark in (rv.owner.tag, rv.owner.op))


def _latents_first(instantiate: Callable) -> Callable:
    """PyMC orders the steps as the model orders its variables, and its NUTS stops at a start outside the walls.

    A part starts its latent inside them where it can. It cannot for data that `pm.observe` brings later, nor for a
    latent that is an expression. The zigzag step repairs such a start, provided that it runs first, and PyMC has no
    hook for that. A model without our latents keeps its order.
    """

    @functools.wraps(instantiate)
    def instantiate_steppers(model: Any, *args: Any, **kwargs: Any) -> Any:
        steps = instantiate(model, *args, **kwargs)
        if not isinstance(steps, list):
            return steps
        latents = {model.rvs_to_values[rv] for rv in model.free_RVs if is_latent(rv)}
        return sorted(steps, key=lambda step: latents.isdisjoint(step.vars))

    return instantiate_steppers


mcmc.instantiate_steppers = _latents_first(mcmc.instantiate_steppers)
