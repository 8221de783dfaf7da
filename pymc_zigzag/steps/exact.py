"""The exact steps: find the Gaussian blocks once, then read, draw and write each in turn."""

from typing import Any, ClassVar

from pymc.model import Model
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.util import RandomGenerator
from pytensor.graph.basic import Variable

from pymc_zigzag.distributions import is_latent
from pymc_zigzag.graph import blocks_for_step
from pymc_zigzag.jit.notice import announce_compilation
from pymc_zigzag.steps.base import Point, Stats, Variables, ZigzagStep, declare_stats
from pymc_zigzag.steps.block_samplers import draw_blocks, samplers_for
from pymc_zigzag.transitions.exact import ExactTransition
from pymc_zigzag.transitions.zigzag import HMCTransition, MarkovianTransition, NUTSTransition


class ExactStep(ZigzagStep):
    """Runs one transition for each block."""

    transition: ClassVar[type[ExactTransition]]
    progress_stats: ClassVar = {"zigzag_events": "Events"}

    def __init__(
        self,
        vars: Variables = None,
        *,
        time: float | None = None,
        precondition: bool = True,
        threads: int = 1,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
    ) -> None:
        self._setup(vars, model, rng, time=time, precondition=precondition, threads=threads)

    def _setup(self, vars: Variables, model: Model | None, rng: RandomGenerator, **options: Any) -> None:
        self.transition(**options)  # bad options fail before the slow part
        found = blocks_for_step(*self.resolve(vars, model))
        self._samplers = samplers_for(found, lambda: self.transition(**options))
        self.take(found.terms, [], [sampler.reader for sampler in self._samplers])
        with announce_compilation():
            self.transition.compile()
        super().__init__(rng)

    def spread(self, point: Point, names: list[str]) -> Point:
        point = super().spread(point, names)
        for sampler in self._samplers:
            point = sampler.spread(point, names, self.rng)
        return point

    def draw(self, point: Point) -> tuple[Point, Stats]:
        return draw_blocks(self._samplers, point, self.memory, self.rng, self.tune)


class ZigzagNUTS(ExactStep):
    """Hamiltonian zigzag with the no-U-turn rule, for variables that are Gaussian within linear constraints.

    Nishimura, Zhang and Suchard (2024), section 4.1.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample. By default, every constrained one that is Gaussian given the rest; failing that, every
        Gaussian one.
    time : float, optional
        The base time, which the tree doubles. Given, it is used as it is; by default it is tuned and jittered.
    precondition : bool
        Move each coordinate at the speed of its standard deviation, rather than at speed 1.
    threads : int
        Threads over which independent rows are spread. The draws do not depend on it.
    model : pymc.Model, optional
    rng, initial_point, compile_kwargs
        What PyMC passes to any step. The step's own functions are always compiled by numba.

    Raises
    ------
    UnsupportedModelError
        If the variables cannot be sampled exactly.
    """

    name = "zigzag_nuts"
    transition = NUTSTransition
    stats_dtypes_shapes = declare_stats(NUTSTransition.stats)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        """Only this package's latents are claimed, so importing it changes no other model's sampling."""
        return Competence.IDEAL if is_latent(var) else Competence.INCOMPATIBLE


STEP_METHODS.append(ZigzagNUTS)


class ZigzagHMC(ExactStep):
    """Hamiltonian zigzag for a tuned time: exact draws of variables that are Gaussian within linear constraints.

    Parameters
    ----------
    time : float, optional
        A trajectory's length. Given, it is used as it is; by default it is tuned and jittered.
    refresh : float, optional
        Redraw the momentum's magnitudes at this interval, and keep their signs. As it shrinks, the trajectory
        becomes Markovian zigzag.
    vars, precondition, threads, model, rng, initial_point, compile_kwargs
        As for `ZigzagNUTS`.
    """

    name = "zigzag_hmc"
    transition = HMCTransition
    stats_dtypes_shapes = declare_stats(HMCTransition.stats)

    def __init__(
        self,
        vars: Variables = None,
        *,
        time: float | None = None,
        refresh: float | None = None,
        precondition: bool = True,
        threads: int = 1,
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: Point | None = None,
        compile_kwargs: dict | None = None,
    ) -> None:
        self._setup(vars, model, rng, time=time, precondition=precondition, threads=threads, refresh=refresh)


class MarkovianZigzag(ExactStep):
    """The zigzag process of Bierkens, Fearnhead and Roberts, for variables that are Gaussian within constraints.

    Parameters
    ----------
    time : float, optional
        The spacing of the draws along the path. Given, it is used as it is; by default it is tuned and jittered.
    vars, precondition, threads, model, rng, initial_point, compile_kwargs
        As for `ZigzagNUTS`.
    """

    name = "markovian_zigzag"
    transition = MarkovianTransition
    stats_dtypes_shapes = declare_stats(MarkovianTransition.stats)
