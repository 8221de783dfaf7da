"""The step that takes all of a model's continuous variables, in one compiled Gibbs sweep."""

import logging
import warnings
from collections.abc import Sequence
from typing import ClassVar

import pytensor.tensor as pt
from pymc.model import Model
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomGenerator

from pymc_zigzag.graph import blocks_for_step
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.tensors.numpy_eval import Interpreter
from pymc_zigzag.steps.base import Point, Stats, Variables, ZigzagStep
from pymc_zigzag.steps.gibbs.model import SweptModel
from pymc_zigzag.steps.gibbs.stats import AS_NUTS, OWN, Clock, nuts_stats, own_stats
from pymc_zigzag.steps.split import ZigzagSplitHMC
from pymc_zigzag.sweep.chain import DrawReport
from pymc_zigzag.sweep.errors import NoPlanError, WrongPlanError
from pymc_zigzag.sweep.moves.protocol import LeapfrogReport
from pymc_zigzag.transitions.exact import check_count, check_target_accept

_log = logging.getLogger("pymc.zigzag")


def _announce_fallback(reason: NoPlanError) -> None:
    message = f"ZigzagGibbs uses split HMC for this model, since {reason}."
    if isinstance(reason, WrongPlanError):
        report = "That is slower, and is checked separately. This is a fault in pymc_zigzag: please report the model."
        warnings.warn(f"{message} {report}", stacklevel=1)
    else:
        _log.info(message)


class ZigzagGibbs(ZigzagSplitHMC):
    """All continuous variables in one compiled loop, each by the exact move that its place in the model allows.

    The model is read once into a plan, which `explain` shows. Constrained Gaussian variables get truncated normal
    draws, harmonic HMC or zigzag. Coefficients and random effects get a joint Gaussian draw. Scales, correlations and
    cutpoints get leapfrog steps on a few sums over the data. A draw holds as many such sweeps as the model needs.

    A model without that structure is sampled as by `ZigzagSplitHMC`. Discrete variables stay with PyMC's own steps. A
    bare `pm.sample()` picks this step for any model with one of this package's distributions.

    Parameters
    ----------
    vars : list of variables, optional
        Variables that have to be Gaussian within linear constraints; by default, found as `ZigzagNUTS` finds them. The
        step takes the other continuous variables too.
    threads : int
        Threads over which the rows' truncated normal draws are spread. The draws do not depend on it.
    target_accept : float
        The acceptance rate to which the leapfrog step is tuned. Raise it if draws diverge.
    model, rng, initial_point, compile_kwargs
        As for `ZigzagNUTS`.

    Raises
    ------
    UnsupportedModelError
        If no variable is Gaussian within linear constraints, or the density has no gradient in the others.
    """

    name = "zigzag_gibbs"
    stats_dtypes_shapes = OWN | AS_NUTS
    progress_stats: ClassVar = {"zigzag_sweeps": "Sweeps", "zigzag_n_steps": "Leapfrogs"}

    def __init__(
        self,
        vars: Variables = None,
        *,
        threads: int = 1,
        target_accept: float = 0.8,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
    ) -> None:
        self._threads = check_count("threads", threads, 1)
        self._target_accept = check_target_accept(target_accept)
        self._model, self._named = self.resolve(vars, model)
        self._records_nuts_stats = True
        self._read_model()
        self.set_rng(rng)

    def _read_model(self) -> None:
        found = blocks_for_step(self._model, self._named, warn=False)
        self._swept: SweptModel | None = None
        try:
            self._swept = SweptModel(found, self._threads, self._target_accept)
        except NoPlanError as reason:
            _announce_fallback(reason)
            super().__init__(self._named, target_accept=self._target_accept, model=self._model)
            self._jacobians = self._block_jacobians(found.terms)
            return
        self.take(found.terms, self._swept.others)
        self.vars = [*self._swept.latents, *self.vars]

    def _block_jacobians(self, terms: ModelTerms) -> Interpreter | None:
        """What PyMC's log density has beyond split HMC's, which takes its block before any transform."""
        if self._coupled is None:
            return None
        block = self._largest.reader.block
        own = [u for u in terms.unknowns if u.value in block.values and u.log_jacobian is not None]
        transformed = [u for u in own if block.backward[block.values.index(u.value)] is not u.value]
        return Interpreter(terms.from_values([pt.sum(unknown.log_jacobian) for unknown in transformed]))

    def _follow_data(self) -> None:
        if self._swept is not None and self._swept.is_outdated:
            rng = self.rng
            tune = self.tune
            self._read_model()
            self.set_rng(rng)
            self.tune = tune

    def join(self, steps: Sequence[BlockedStep]) -> None:
        self._follow_data()
        clashes = any(AS_NUTS.keys() & step.stats_dtypes_shapes.keys() for step in steps if step is not self)
        self._records_nuts_stats = not clashes and (self._swept is not None or self._coupled is not None)
        self.stats_dtypes_shapes = OWN | (AS_NUTS if self._records_nuts_stats else {})
        super().join(steps)

    def spread(self, point: Point, names: list[str]) -> Point:
        return super().spread(point, names) if self._swept is None else ZigzagStep.spread(self, point, names)

    def draw(self, point: Point) -> tuple[Point, Stats]:
        began = Clock.now()
        self._follow_data()
        if self._swept is None:
            point, report = self._draw_by_split(point)
        else:
            point, self.memory["sweep"], report = self._swept.draw(point, self.memory.get("sweep"), self.rng, self.tune)
        stats = own_stats(report)
        if self._records_nuts_stats:
            stats |= nuts_stats(report, began)
        return point, stats

    def _draw_by_split(self, point: Point) -> tuple[Point, DrawReport]:
        point, stats = super().draw(point)
        runs = LeapfrogReport()
        log_density = float("nan")  # not recorded where there are no parameters
        if self._jacobians is not None and (report := self._split.report) is not None:
            runs = LeapfrogReport(
                leapfrogs=report.leapfrogs,
                accept=report.accept,
                diverged=report.diverged,
                step=stats["zigzag_step_size"],
                mean_step=self.memory["split"].leapfrog.step.value(tune=False),
                worst_error=report.worst_error,
                error=report.error,
                kinetic=report.kinetic,
                steps_away=report.steps_away,
            )
            values = {value: point[value.name] for value in self._model.value_vars}
            log_density = report.log_density + sum(self._jacobians(values))
        return point, DrawReport(log_density, 1, stats["zigzag_events"], stats["zigzag_time"], runs)
