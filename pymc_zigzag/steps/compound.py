"""Several steps in turn, with the log density of the point at which the last one ends."""

from typing import TypeAlias

from pymc.model import Model
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_zigzag.steps.base import Point, Stats

Steps: TypeAlias = BlockedStep | CompoundStep | list[BlockedStep]  # as PyMC makes them

_LOG_DENSITY = "model_logp"  # `lp` in the trace


class CompoundWithDensity(CompoundStep):
    """PyMC's own drops the log density of each step but the last, since it is outdated. The trace then holds zeros."""

    def __init__(self, methods: list[BlockedStep], model: Model, compile_kwargs: dict) -> None:
        super().__init__(methods)
        self._log_density = model.compile_logp(**compile_kwargs)

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        point, stats = super().step(point)
        log_density = float(self._log_density(point))
        for declared, own in zip(self.stats_dtypes, stats, strict=True):
            if _LOG_DENSITY in declared:
                own[_LOG_DENSITY] = log_density
        return point, stats


def with_density(steps: Steps, model: Model, compile_kwargs: dict) -> Steps:
    """The steps as they are, unless PyMC would drop a log density that one of them declares."""
    members = steps if isinstance(steps, list) else [steps]
    if len(members) == 1 and type(members[0]) is CompoundStep:  # a user's own subclass has to stay whole
        members = members[0].methods
    declared = [stats for member in members for stats in member.stats_dtypes]
    if any(_LOG_DENSITY in stats for stats in declared[:-1]):
        return CompoundWithDensity(members, model, compile_kwargs)
    return steps
