"""The step that takes a model's continuous variables, in one compiled Gibbs sweep."""

from collections.abc import Sequence
from typing import ClassVar

from pymc.model import Model
from pymc.step_methods.compound import BlockedStep
from pymc.util import RandomGenerator

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.blocks.search import Search
from pymc_zigzag.graph.hidden.uncover import uncover, why_unused
from pymc_zigzag.graph.model.logp_terms import ModelTerms
from pymc_zigzag.graph.proof.prover import deep_recursion
from pymc_zigzag.steps.base import Point, Stats, Variables, ZigzagStep
from pymc_zigzag.steps.gibbs import fallback
from pymc_zigzag.steps.gibbs.fallback import Fallback
from pymc_zigzag.steps.gibbs.model import SweptModel, garbage_kept_young
from pymc_zigzag.steps.gibbs.stats import AS_NUTS, OWN, Clock, nuts_stats, own_stats
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.transitions.exact import check_count, check_target_accept


class ZigzagGibbs(ZigzagStep):
    """The continuous variables in one compiled loop, each by the exact move that its place in the model allows.

    The model is read once into a plan, which `explain` shows. Constrained Gaussian variables get truncated normal
    draws, harmonic HMC or zigzag. Coefficients and random effects get a joint Gaussian draw. Scales, correlations and
    cutpoints get leapfrog steps on a few sums over the data. A draw holds as many such sweeps as the model needs.

    The step also finds the latents that PyMC's own probit, ordered probit and censored likelihoods hide. It samples
    them too, and keeps them out of the trace.

    A model without that structure is sampled as by `ZigzagSplitHMC`. Discrete variables stay with PyMC's own steps,
    except the missing outcomes of such likelihoods. A bare `pm.sample()` picks this step for any model with one of this
    package's distributions.

    Parameters
    ----------
    vars : list of variables, optional
        Variables that have to be Gaussian within linear constraints; by default, found as `ZigzagNUTS` finds them. The
        step takes the other continuous variables too.
    threads : int
        Threads that share each pass over long data. The draws do not depend on it.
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
        super().__init__(rng)

    @garbage_kept_young()
    def _read_model(self) -> None:
        with deep_recursion():
            terms = ModelTerms(self._model)
        self._engine: SweptModel | Fallback
        if (uncovered := uncover(terms)) is None:
            self._read_as_written(terms)
        else:
            terms = self._read_with_hidden_latents(terms, uncovered.terms)
        self.take(terms, self._engine.others, self._engine.readers)
        self.walled += self._engine.latents
        self.vars = [*self._engine.latents, *self.vars]

    def _read_with_hidden_latents(self, written: ModelTerms, uncovered: ModelTerms) -> ModelTerms:
        """Return the terms of the variables that PyMC knows."""
        search = Search(uncovered, self._named)
        search.announce_for_a_sweep()
        try:
            self._engine = SweptModel(search, self._threads, self._target_accept)
            return written.without(uncovered.summed_out)
        except NoPlanError as reason:
            failure = why_unused(reason)
        try:
            self._read_as_written(written)
        except UnsupportedModelError as error:
            raise UnsupportedModelError(f"{failure} Use PyMC's own sampler.\n{error}") from None
        return written

    def _read_as_written(self, terms: ModelTerms) -> None:
        search = Search(terms, self._named)
        search.announce_for_a_sweep()
        try:
            self._engine = SweptModel(search, self._threads, self._target_accept)
        except NoPlanError as reason:
            found = search.announced()
            fallback.announce(reason)
            self._engine = Fallback(found, self._target_accept)

    def _follow_data(self) -> None:
        if self._engine.is_outdated:
            rng = self.rng
            tune = self.tune
            self._read_model()
            self.set_rng(rng)
            self.tune = tune

    def join(self, steps: Sequence[BlockedStep]) -> None:
        self._follow_data()
        clashes = any(AS_NUTS.keys() & step.stats_dtypes_shapes.keys() for step in steps if step is not self)
        self._records_nuts_stats = not clashes and self._engine.has_log_density
        self.stats_dtypes_shapes = OWN | (AS_NUTS if self._records_nuts_stats else {})
        super().join(steps)

    def spread(self, point: Point, names: list[str]) -> Point:
        return self._engine.spread(super().spread(point, names), names, self.rng)

    def draw(self, point: Point) -> tuple[Point, Stats]:
        began = Clock.now()
        self._follow_data()
        point, report = self._engine.draw(point, self.memory, self.rng, self.tune)
        stats = own_stats(report)
        if self._records_nuts_stats:
            stats |= nuts_stats(report, began)
        return point, stats
