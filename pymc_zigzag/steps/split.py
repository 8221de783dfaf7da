"""The step that moves a Gaussian block and the model's other continuous variables in one compiled loop."""

from typing import ClassVar

from pymc.model import Model
from pymc.util import RandomGenerator

from pymc_zigzag.errors import UnsupportedModelError
from pymc_zigzag.graph.blocks.reasons import NO_GRADIENT, why_no_gradient
from pymc_zigzag.graph.blocks.search import Findings, blocks_for_step
from pymc_zigzag.jit.notice import announce_compilation
from pymc_zigzag.steps.base import Memory, Point, Stats, Variables, ZigzagStep, declare_stats, default_point
from pymc_zigzag.steps.block_samplers import BlockSampler, draw_blocks, naming, samplers_for
from pymc_zigzag.steps.split_model import CoupledBlock
from pymc_zigzag.transitions.split.transition import SplitState, SplitTransition
from pymc_zigzag.transitions.zigzag import HMCTransition

_NO_PARAMETERS = {
    "zigzag_acceptance_rate": 1.0,
    "zigzag_diverging": False,
    "zigzag_step_size": 0.0,
    "zigzag_n_steps": 0,
}


class SplitSampler:
    """The largest block moves with the `parameters`, and any others by Zigzag-HMC."""

    def __init__(self, found: Findings, time: float | None, precondition: bool, target_accept: float) -> None:
        model = found.terms.model
        self.transition = SplitTransition(time, precondition, target_accept)
        self._others = samplers_for(found, lambda: HMCTransition(time=time, precondition=precondition))
        self.readers = [sampler.reader for sampler in self._others]
        self.largest = max(self._others, key=lambda sampler: sampler.reader.block.size)
        block = self.largest.reader.block
        held = {*block.wall_parameters, *(value for reader in self.readers for value in reader.block.values)}
        self.parameters = [value for value in model.continuous_value_vars if value not in held]
        self._names = ", ".join(model.values_to_rvs[value].name for value in self.parameters)
        self._coupled: CoupledBlock | None = None
        if self.parameters:
            try:
                self._coupled = CoupledBlock(block, self.parameters, default_point(found.terms))
            except NO_GRADIENT:
                raise UnsupportedModelError(
                    f"ZigzagSplitHMC needs the log density's gradient in {self._names}, but "
                    f"{why_no_gradient(model, self.parameters)}. Use ZigzagHMC, which leaves them to PyMC's steps."
                ) from None
            self._others.remove(self.largest)
            self.largest = BlockSampler(self.largest.reader, self.transition.block)
        with announce_compilation():
            if self.parameters:
                self.transition.compile()
            if self._others:
                HMCTransition.compile()

    def spread(self, point: Point, names: list[str], rng: RandomGenerator) -> Point:
        for sampler in self._others if self._coupled is None else [*self._others, self.largest]:
            point = sampler.spread(point, names, rng)
        return point

    def draw(self, point: Point, memory: Memory, rng: RandomGenerator, tune: bool) -> tuple[Point, Stats]:
        point, others = draw_blocks(self._others, point, memory, rng, tune)
        if self._coupled is None:
            return point, others | _NO_PARAMETERS
        flat = self._coupled.flat
        reader = self.largest.reader
        state = memory.get("split") or memory.setdefault("split", SplitState())
        with naming(reader.block):
            target, x = reader.read(point)
            try:
                coupling = self._coupled.bind(point)
                theta, x, stats = self.transition(target, flat.join(point), x, coupling, rng, state, tune)
            except FloatingPointError:
                raise UnsupportedModelError(
                    f"The log density or its gradient in {self._names} is not finite. `model.debug()` names the term "
                    "at fault, and `initvals` can give another start."
                ) from None
        stats["zigzag_events"] += others.get("zigzag_events", 0)
        return reader.write(point | flat.split(theta), x), stats


class ZigzagSplitHMC(ZigzagStep):
    """Exact zigzag on a Gaussian block and leapfrog on the other continuous variables, with no Python between them.

    After Zhang, Nishimura et al., "Accelerating Bayesian inference of dependency between mixed-type biological
    traits". The step size, the metric, the zigzag's time and the trajectories' lengths are tuned. Discrete variables,
    and those with which a constraint moves, such as free cutpoints, stay with PyMC's own steps.

    Parameters
    ----------
    vars : list of variables, optional
        The block; by default, found as `ZigzagNUTS` finds it. Of several blocks the largest moves with the parameters,
        and the others by `ZigzagHMC`.
    time : float, optional
        How long the block moves between two runs of leapfrog steps. Given, it is used as it is.
    target_accept : float
        The acceptance rate to which the leapfrog step is tuned. Raise it if draws diverge.
    precondition, model, rng, initial_point, compile_kwargs
        As for `ZigzagNUTS`.

    Raises
    ------
    UnsupportedModelError
        If the block is not Gaussian within linear constraints, or the density has no gradient in the parameters.
    """

    name = "zigzag_split_hmc"
    stats_dtypes_shapes = declare_stats(SplitTransition.stats)
    progress_stats: ClassVar = {"zigzag_events": "Events", "zigzag_n_steps": "Leapfrogs"}

    def __init__(
        self,
        vars: Variables = None,
        *,
        time: float | None = None,
        precondition: bool = True,
        target_accept: float = 0.8,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
    ) -> None:
        SplitTransition(time, precondition, target_accept)  # bad options fail before the slow part
        found = blocks_for_step(*self.resolve(vars, model))
        self._sampler = SplitSampler(found, time, precondition, target_accept)
        self.take(found.terms, self._sampler.parameters, self._sampler.readers)
        super().__init__(rng)

    def spread(self, point: Point, names: list[str]) -> Point:
        return self._sampler.spread(super().spread(point, names), names, self.rng)

    def draw(self, point: Point) -> tuple[Point, Stats]:
        return self._sampler.draw(point, self.memory, self.rng, self.tune)
