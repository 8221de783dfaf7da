"""Split HMC in the place of a sweep, for a model without a plan."""

import logging
import math
import warnings

import pytensor.tensor as pt
from pymc.util import RandomGenerator

from pymc_zigzag.graph.blocks.search import Findings
from pymc_zigzag.graph.tensors.numpy_eval import Interpreter
from pymc_zigzag.steps.base import Memory, Point
from pymc_zigzag.steps.split import SplitSampler
from pymc_zigzag.sweep.chain import DrawReport
from pymc_zigzag.sweep.errors import NoPlanError, WrongPlanError
from pymc_zigzag.sweep.leapfrog.runner import LeapfrogReport

_log = logging.getLogger("pymc.zigzag")


def announce(reason: NoPlanError) -> None:
    message = f"ZigzagGibbs uses split HMC for this model, since {reason}."
    if isinstance(reason, WrongPlanError):
        report = "That is slower, and is checked separately. This is a fault in pymc_zigzag: please report the model."
        warnings.warn(f"{message} {report}", stacklevel=1)
    else:
        _log.info(message)


class Fallback:
    """It serves the step as a `SweptModel` does."""

    is_outdated = False  # its readers follow the data

    def __init__(self, found: Findings, target_accept: float) -> None:
        self._sampler = sampler = SplitSampler(found, None, True, target_accept)
        self._values = found.terms.model.value_vars
        self.readers = sampler.readers
        self.latents: list = []
        self.others = sampler.parameters
        self.has_log_density = bool(sampler.parameters)
        # PyMC's log density has these beyond split HMC's, which takes its block before any transform.
        block = sampler.largest.reader.block
        own = [u for u in found.terms.unknowns if u.value in block.values and u.log_jacobian is not None]
        transformed = [u for u in own if block.backward[block.values.index(u.value)] is not u.value]
        self._jacobians = Interpreter(found.terms.from_values([pt.sum(u.log_jacobian) for u in transformed]))

    def spread(self, point: Point, names: list[str], rng: RandomGenerator) -> Point:
        return self._sampler.spread(point, names, rng)

    def draw(self, point: Point, memory: Memory, rng: RandomGenerator, tune: bool) -> tuple[Point, DrawReport]:
        point, stats = self._sampler.draw(point, memory, rng, tune)
        leapfrog = LeapfrogReport()
        log_density = math.nan
        if self.has_log_density and (report := self._sampler.transition.report) is not None:
            leapfrog = LeapfrogReport(
                leapfrogs=report.leapfrogs,
                accept=report.accept,
                diverged=report.diverged,
                step=stats["zigzag_step_size"],
                mean_step=memory["split"].leapfrog.step.value(tune=False),
                worst_error=report.worst_error,
                error=report.error,
                kinetic=report.kinetic,
                steps_away=report.steps_away,
            )
            log_density = report.log_density + sum(self._jacobians({v: point[v.name] for v in self._values}))
        return point, DrawReport(log_density, 1, stats["zigzag_events"], stats["zigzag_time"], leapfrog)
