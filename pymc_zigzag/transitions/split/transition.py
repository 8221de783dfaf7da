"""Split HMC as a transition: it brings tuning up to date, packs the block and the parameters, and calls the kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_zigzag.adaptation.ascent import climb
from pymc_zigzag.adaptation.leapfrog import LeapfrogTuning
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.dynamics.leapfrog import new_leapfrog_scratch, pack_root
from pymc_zigzag.dynamics.zigzag.workspace import ZigzagWorkspace
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.jit.simd import aligned_zeros
from pymc_zigzag.targets.interior import rows_outside
from pymc_zigzag.targets.target import Target
from pymc_zigzag.transitions.exact import UNIT_TARGET, ExactState, ExactTransition, Stats, check_target_accept
from pymc_zigzag.transitions.split.kernel import MovingBlock, SplitReport, draw_split
from pymc_zigzag.transitions.split.tuning import ZigzagTuning, settings_for
from pymc_zigzag.transitions.warning_counter import WarningCounter
from pymc_zigzag.transitions.zigzag import HMCTransition

_DIVERGENT_SHARE = 0.02  # of draws, each of which has eight runs or more
_DIVERGED = (
    "draws of ZigzagSplitHMC diverged. Use a non-centred form for hierarchies, or raise the step's own "
    "`target_accept`, as in ZigzagSplitHMC(target_accept=0.95); that of pm.sample does not reach it."
)


class Coupling(NamedTuple):
    """The model's two compiled functions of (θ, x), with x in the kernels' order."""

    density: int  # a handle; gives the log density and its gradient in θ
    density_and_gradient: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the same, from Python
    conditional: int  # a handle; gives the `changing` arrays, one after another
    changing: dict[str, int]  # the size of each field of Problem, or of its precision, that depends on θ


@dataclass(eq=False)
class SplitState(ChainState):
    """All that one chain has learned. A chain starts from `SplitState()`."""

    block: ExactState = field(default_factory=ExactState)  # gives the speeds that suit any one θ
    zigzag: ZigzagTuning = field(default_factory=ZigzagTuning)
    leapfrog: LeapfrogTuning | None = None  # None until the first draw
    divergences: WarningCounter = field(default_factory=WarningCounter)

    def forget(self) -> None:
        """Start tuning again, since θ has jumped to where the scales are others."""
        self.block = ExactState()
        self.zigzag = ZigzagTuning()
        self.leapfrog = None


class _OwnAxes(HMCTransition):
    """Whitened axes would have to follow θ inside the kernel."""

    whitens = False


class SplitTransition:
    """The arguments are those of `ZigzagSplitHMC`."""

    stats: ClassVar[dict[str, type]] = {
        **ExactTransition.stats,
        "zigzag_acceptance_rate": np.float64,
        "zigzag_diverging": np.bool_,
        "zigzag_step_size": np.float64,
        "zigzag_n_steps": np.int64,
    }

    def __init__(self, time: float | None, precondition: bool, target_accept: float) -> None:
        self.target_accept = check_target_accept(target_accept)
        self.block = _OwnAxes(time, precondition)
        self.report: SplitReport | None = None  # of the last draw

    def compile(self) -> None:
        """Make an empty draw now, so that worker processes do not each compile the kernels."""
        one = np.ones(1)
        tuning = self.block.prepare(UNIT_TARGET, 0 * one, ExactState(), tune=True)[1]
        tuning.observe(one, one[None], tuning.speeds(UNIT_TARGET))
        unused = Coupling(density=0, density_and_gradient=lambda theta, x: theta, conditional=0, changing={})
        block = _moving_block(ZigzagWorkspace(), UNIT_TARGET, one, one, unused)
        settings = settings_for(LeapfrogTuning.start(1), ZigzagTuning(), None, False, 0)
        draw_split(block, new_leapfrog_scratch(1, one), settings._replace(segments=0, singles=0), one, one)

    def __call__(
        self,
        target: Target,
        theta: np.ndarray,
        x: np.ndarray,
        coupling: Coupling,
        rng: np.random.Generator,
        state: SplitState,
        tune: bool,
    ) -> tuple[np.ndarray, np.ndarray, Stats]:
        """One draw of θ and x, and its statistics. `target` is the block's, given θ."""
        x, tuning = self.block.prepare(target, x, state.block, tune)
        if tune or not state.zigzag.averaged:
            own_speeds = tuning.speeds(target)
            widths = 1.0 if self.block.time else np.repeat(tuning.width, x.size // tuning.width.size)
            state.zigzag.follow(own_speeds * widths)
        workspace = self.block.cached("workspace", (), ZigzagWorkspace)
        speeds = state.zigzag.speeds * target.region.free
        block = _moving_block(workspace, target, speeds, x, coupling)

        leapfrog = state.leapfrog = state.leapfrog or LeapfrogTuning.start(theta.size)
        leapfrog.update_metric(lambda at: coupling.density_and_gradient(at, block.x)[1:], theta, tune)
        parameters = new_leapfrog_scratch(theta.size, self.block.cached("root", (leapfrog.root,), pack_root))
        settings = settings_for(leapfrog, state.zigzag, self.block.time, tune, new_seed(rng))

        new_theta = np.append(theta, np.zeros(parameters.stride - theta.size))
        squares = np.zeros(theta.size)
        try:
            report = self.report = SplitReport(*draw_split(block, parameters, settings, new_theta, squares))
        except BaseException:
            workspace.abandon()
            raise
        new_theta = new_theta[: theta.size]
        new_x = workspace.outward(block.x)
        if target.region.b.size and rows_outside(target.region, new_x, 1, strictly=True).any():
            new_theta, new_x = theta, x  # it ended within rounding of a face

        if tune:
            tuning.observe(x, new_x[None], own_speeds)
            runs = settings.segments + settings.singles
            leapfrog.learn(report.accept, report.onward, squares, runs, self.target_accept, state.zigzag.averaged)
            state.zigzag.learn(report)
            if leapfrog.may_be_far(squares / runs):
                climbed = climb(lambda at: coupling.density_and_gradient(at, block.x), new_theta, leapfrog.scales)
                if climbed is not None:
                    new_theta = climbed
                    state.forget()
        else:
            state.divergences.count(report.diverged, 1, _DIVERGENT_SHARE, _DIVERGED)
        stats = {
            "zigzag_events": report.events,
            "zigzag_time": settings.time,
            "zigzag_acceptance_rate": report.accept,
            "zigzag_diverging": report.diverged,
            "zigzag_step_size": settings.step,
            "zigzag_n_steps": report.leapfrogs,
        }
        return new_theta, new_x, stats


def _moving_block(
    workspace: ZigzagWorkspace, target: Target, speeds: np.ndarray, x: np.ndarray, coupling: Coupling
) -> MovingBlock:
    """Pack the block so that its arrays that change are views of what the coupling's `conditional` writes."""
    problem = workspace.pack(target, speeds)
    output = aligned_zeros(sum(coupling.changing.values()))
    start = 0
    for name, size in coupling.changing.items():
        view: dict = {name: output[start : start + size]}
        start += size
        if name in problem.precision._fields:
            view = {"precision": problem.precision._replace(**view)}
        problem = problem._replace(**view)
    rows = target.precision.count
    return MovingBlock(
        problem=problem,
        scratch=workspace.scratches(1)[0],
        rows=rows,
        density=coupling.density,
        conditional=coupling.conditional,
        changing=output,
        x=workspace.inward(x),
        p=np.empty(x.size),
        times=np.empty(rows),
    )
