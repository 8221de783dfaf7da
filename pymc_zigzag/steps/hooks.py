"""What `pm.sample` does differently once this package is imported, for models with our distributions or steps.

PyMC has no hook for a step that takes all variables, for the order of steps, for the start of a call, for how a draw
is recorded, or for what its convergence check looks at. So four functions that `pm.sample` calls are wrapped here.
"""

import functools
import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pytensor
from pymc.backends.ndarray import NDArray
from pymc.model import Model
from pymc.sampling import mcmc
from pymc.step_methods import NUTS
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions import is_latent
from pymc_zigzag.distributions.outcomes import OutcomeRV
from pymc_zigzag.graph.model.labelled import lowered
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.prediction.posterior import Trace
from pymc_zigzag.steps.base import ZigzagStep
from pymc_zigzag.steps.compound import Steps, with_density
from pymc_zigzag.steps.convergence import check_convergence, note_walled
from pymc_zigzag.steps.exact import ZigzagNUTS
from pymc_zigzag.steps.gibbs import ZigzagGibbs
from pymc_zigzag.steps.recording import DrawRecorder
from pymc_zigzag.sweep.errors import NoPlanError

_log = logging.getLogger("pymc.zigzag")
_GIGABYTE = 1e9

Assignment = Mapping[type[BlockedStep], list[Variable]]
Options = dict[str, dict]  # by the name of a step


def _is_bare(model: Model, assigned: Assignment, options: Options) -> bool:
    """Whether the model has our latents, and nothing asks for the compound of `ZigzagNUTS` and PyMC's NUTS."""
    if not assigned.get(ZigzagNUTS) or ZigzagNUTS.name in options:
        return False
    has_gradients = {*assigned[ZigzagNUTS], *assigned.get(NUTS, [])} >= set(model.continuous_value_vars)
    return has_gradients and options.get(NUTS.name, {}).keys() <= {"target_accept"}


def _with_gibbs(model: Model, assigned: Assignment, options: Options) -> tuple[ZigzagGibbs, Assignment, Options]:
    """The default step, and the variables and options that it leaves to others."""
    options = dict(options)
    settings = options.get(NUTS.name, {}) | options.pop(ZigzagGibbs.name, {})
    gibbs = ZigzagGibbs(assigned[ZigzagNUTS], model=model, **settings)
    left = {step: [value for value in values if value not in gibbs.vars] for step, values in assigned.items()}
    if not left.get(NUTS):
        options.pop(NUTS.name, None)
    return gibbs, {step: values for step, values in left.items() if values}, options


def _latents_first(model: Model, steps: list[BlockedStep]) -> list[BlockedStep]:
    """PyMC orders the steps as the model orders its variables, and its NUTS stops at a start outside the constraints.

    A distribution starts its latent inside them where it can. It cannot for data that `pm.observe` brings later, nor
    for a latent that is an expression. Our step repairs such a start, provided that it runs first.
    """
    latents = {model.rvs_to_values[rv] for rv in model.free_RVs if is_latent(rv)}
    return sorted(steps, key=lambda step: latents.isdisjoint(step.vars))


def _check_outcomes(model: Model) -> None:
    """Raise if `pm.set_data` has given one of our distributions an outcome that it cannot have."""
    for rv in model.observed_RVs:
        if isinstance(op := rv.owner.op, OutcomeRV):
            [outcomes] = evaluate([lowered(model.rvs_to_values[rv])], {})
            op.check(op.part, outcomes, *rv.owner.inputs[2:])


def _redeclare(step: BlockedStep | CompoundStep) -> None:
    """A compound step copies the declared statistics of its members when it is made."""
    if isinstance(step, CompoundStep):
        for member in step.methods:
            _redeclare(member)
        fresh = CompoundStep(step.methods)
        step.stats_dtypes = fresh.stats_dtypes
        step.stats_dtypes_shapes = fresh.stats_dtypes_shapes


def _begin_call(model: Model, groups: list[BlockedStep]) -> bool:
    """Tell each of our steps that a call of `pm.sample` begins, and which run beside it. False if none is ours."""
    steps = [step for group in groups for step in flatten_steps(group)]
    ours = [step for step in steps if isinstance(step, ZigzagStep)]
    if not ours:
        return False
    _check_outcomes(model)
    for step in ours:
        step.join(steps)
    note_walled(model, (value for step in ours for value in step.walled))
    for group in groups:
        _redeclare(group)
    return True


def _choosing(instantiate: Callable) -> Callable:
    @functools.wraps(instantiate)
    def instantiate_steppers(
        model: Model, steps: list[BlockedStep], selected_steps: Assignment, **kwargs: Any
    ) -> Steps:
        options = kwargs.get("step_kwargs") or {}
        if not steps and _is_bare(model, selected_steps, options):
            gibbs, selected_steps, kwargs["step_kwargs"] = _with_gibbs(model, selected_steps, options)
            steps = [gibbs]
        made = instantiate(model, steps, selected_steps, **kwargs)
        has_ours = _begin_call(model, made if isinstance(made, list) else [made])
        if isinstance(made, list):
            made = _latents_first(model, made)
        return with_density(made, model, kwargs.get("compile_kwargs") or {}) if has_ours else made

    return instantiate_steppers


def _warn_of_size(ours: list[ZigzagStep], options: dict[str, Any]) -> None:
    sizes = {
        options["model"].values_to_rvs[value].name: np.asarray(options["initial_point"][value.name]).nbytes
        for step in ours
        for value in step.vars
    }
    if (kept := options.get("trace_vars")) is not None:
        sizes = {variable.name: sizes[variable.name] for variable in kept if variable.name in sizes}
    gigabytes = sum(sizes.values()) * options["chains"] * options["expected_length"] / _GIGABYTE
    if gigabytes >= 1:
        _log.warning(
            f"The trace will take {gigabytes:.1f} GB or more, most of it for {max(sizes, key=sizes.__getitem__)}. "
            "`pm.sample(var_names=[...])` keeps only the variables that you name."
        )


def _own_traces(options: dict[str, Any]) -> list[NDArray]:
    """PyMC's traces in memory, with our function for a draw. Raises `NoPlanError`."""
    model = options["model"]
    start = options["initial_point"]
    kept = model.unobserved_value_vars if options.get("trace_vars") is None else options["trace_vars"]
    record = DrawRecorder(model, kept, start)
    traces = [NDArray(model=model, vars=kept, test_point=start, fn=record) for _ in range(options["chains"])]
    for chain, trace in enumerate(traces):
        trace.setup(options["expected_length"], chain, options["step"].stats_dtypes)
    return traces


def _tracing(init_traces: Callable) -> Callable:
    """Only this function of PyMC's sees the number of draws together with `var_names`."""

    @functools.wraps(init_traces)
    def with_our_steps(**options: Any) -> object:
        ours = [step for step in flatten_steps(options["step"]) if isinstance(step, ZigzagStep)]
        _warn_of_size(ours, options)
        if ours and options["backend"] is None:
            with suppress(NoPlanError):
                return None, _own_traces(options)
        return init_traces(**options)

    return with_our_steps


def _starting(make_functions: Callable) -> Callable:
    """The start is computed once for each chain. A loop in its graph, as in `LKJCorr`, would take seconds of C++."""

    @functools.wraps(make_functions)
    def make_initial_point_fns_per_chain(*, model: Model, **options: Any) -> list[Callable]:
        with pytensor.config.change_flags(cxx="") if any(map(is_latent, model.free_RVs)) else nullcontext():
            return make_functions(model=model, **options)

    return make_initial_point_fns_per_chain


def _checking(check: Callable) -> Callable:
    @functools.wraps(check)
    def run_convergence_checks(idata: Trace, model: Model) -> list:
        return check_convergence(check, idata, model)

    return run_convergence_checks


def install() -> None:
    mcmc.instantiate_steppers = _choosing(mcmc.instantiate_steppers)
    mcmc.make_initial_point_fns_per_chain = _starting(mcmc.make_initial_point_fns_per_chain)
    mcmc.init_traces = _tracing(mcmc.init_traces)
    mcmc.run_convergence_checks = _checking(mcmc.run_convergence_checks)
