"""Sets up runs of leapfrog steps on some entries of the state, and tunes them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_zigzag.adaptation import ascent
from pymc_zigzag.adaptation.leapfrog import LeapfrogTuning
from pymc_zigzag.adaptation.metric import LARGEST_DENSE
from pymc_zigzag.adaptation.moments import RunningMoments
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.dynamics.leapfrog import new_leapfrog_scratch, pack_root
from pymc_zigzag.jit.calls import Call, CallSequence
from pymc_zigzag.jit.simd import aligned_zeros, padded
from pymc_zigzag.sweep.leapfrog.kernel import Landscape, LeapfrogRecord, Loadings, Tally, move_by_leapfrog
from pymc_zigzag.sweep.runtime.workspace import Workspace

GRADIENTS_IN_A_RUN = 5  # as a first guess
_JITTER = 0.12  # of a run's length, lest it resonate
_LONE_JITTER = 0.4
_LONE_TIME = 1.8  # a little over a quarter of an orbit, if the metric is perfect
_TIME_PER_WIDTH = 3.0  # more, for each unit by which the posterior is wider than the metric
_WIDEST = 3.5  # a wider spread is more likely a funnel's, which a long run does not cross
_WIDTH_INTERVAL = 16  # draws


@dataclass(eq=False)
class RunTuning(ChainState):
    leapfrog: LeapfrogTuning
    may_be_far: bool = False  # θ from its mode, early in tuning
    moments: RunningMoments | None = None  # of θ, for runs that take no turns with other moves
    width: float = 1.0  # of its widest part, in the metric's units


class LeapfrogReport(NamedTuple):
    """What a draw's runs of leapfrog steps did. The last three are of the last run."""

    runs: int = 0
    leapfrogs: int = 0
    accept: float = 1.0  # on average
    diverged: bool = False
    step: float = 0.0
    mean_step: float = 0.0  # that tuning would end on
    worst_error: float = 0.0  # in the energy
    error: float = 0.0
    kinetic: float = 0.0
    steps_away: int = 0

    def then(self, later: "LeapfrogReport") -> "LeapfrogReport":
        """Of these runs and some later ones."""
        if not self.runs:
            return later
        runs = self.runs + later.runs
        return later._replace(
            runs=runs,
            leapfrogs=self.leapfrogs + later.leapfrogs,
            accept=(self.accept * self.runs + later.accept * later.runs) / runs,
            diverged=self.diverged or later.diverged,
            worst_error=max(self.worst_error, later.worst_error, key=abs),
        )


class Density(NamedTuple):
    """A log density of the workspace's state, up to a constant that `before` may change."""

    before: list[Call]  # a run; they set any stretches to zero
    calls: CallSequence  # leave its value in `value`, and its derivatives, laid out as the state is, in `adjoints`
    value: np.ndarray
    adjoints: np.ndarray
    after: list[Call]  # they make all else agree with the state again


class LeapfrogRunner:
    """θ is the entries at `places` of the state. Its metric is dense in so many `leading` ones.

    `powers` has a column for each of θ's last entries that is a stretch's logarithm, and says how the others follow.
    """

    def __init__(
        self,
        workspace: Workspace,
        places: np.ndarray,
        density: Density,
        leading: int,
        powers: scipy.sparse.coo_array | None = None,
    ) -> None:
        self._workspace = workspace
        self._places = places
        self._density = density
        self.size = size = places.size
        self._leading = leading
        powers = scipy.sparse.coo_array((size, 0)) if powers is None else powers
        self._own = powers.shape[0]
        self._powers = scipy.sparse.csr_array(powers) if powers.nnz else None
        rows, stretches = powers.row.astype(np.int64), self._own + powers.col.astype(np.int64)
        loadings = Loadings(powers.nnz, rows, stretches, powers.data, np.zeros(size), np.zeros(size))
        dense = leading * (leading <= LARGEST_DENSE)
        self._tally = np.zeros(len(Tally._fields))
        self._record = LeapfrogRecord(
            step=0.0,
            time=0.0,
            jitter=0.0,
            theta=aligned_zeros(padded(size)),
            landscape=Landscape(
                size, places, workspace.state, density.calls.linked, density.value, density.adjoints, loadings
            ),
            scratch=new_leapfrog_scratch(size, pack_root(np.eye(size, dense), np.ones(size - dense))),
            stream=workspace.shared.stream,
            tally=Tally(*self._tally[:, None]),
            squares=np.zeros(size),
        )
        self.call = Call(move_by_leapfrog, self._record, GRADIENTS_IN_A_RUN * density.calls.cost, density.calls)
        self._root: np.ndarray | None = None  # the metric that the record holds
        self._turn = math.pi  # of the present draw's runs, in orbits of 2π

    def _start(self) -> np.ndarray:
        start = self._workspace.state[self._places]
        start[self._own :] = 0
        return start

    def _density_and_gradient(self, theta: np.ndarray) -> np.ndarray:
        """At a θ whose loadings are yet to be stretched. Near no stretch, its axes are the directions of a drift."""
        own = self._own
        factors = 1.0 if self._powers is None else np.exp(self._powers @ theta[own:])
        self._workspace.state[self._places] = theta
        if self._powers is not None:
            self._workspace.state[self._places[:own]] *= factors
        self.call.fields["step"] = 0.0
        self._workspace.run([self.call])
        output = self._record.scratch.output[: 1 + self.size].copy()
        output[1 : 1 + own] *= factors
        return output

    def climb(self) -> bool:
        """Whether θ was far from its conditional mode. It is near it afterwards."""
        start = self._start()
        self._workspace.run(self._density.before)
        with np.errstate(all="ignore"):
            theta = ascent.climb(self._density_and_gradient, start, np.ones(self.size))
        self._density_and_gradient(start if theta is None else theta)  # which leaves it in the state
        if theta is not None:
            self._workspace.run(self._density.after)
        return theta is not None

    def begin(self) -> RunTuning:
        return RunTuning(LeapfrogTuning.start(self.size, self._leading))

    def accepts(self, tuning: RunTuning) -> bool:
        return tuning.leapfrog.scales.size == self.size and tuning.leapfrog.leading == self._leading

    def _update_metric(self, tuning: LeapfrogTuning, tune: bool) -> None:
        start = self._start()
        is_ready = False

        def gradient(theta: np.ndarray) -> np.ndarray:
            nonlocal is_ready
            if not is_ready:
                self._workspace.run(self._density.before)
                is_ready = True
            return self._density_and_gradient(theta)[1:]

        with np.errstate(all="ignore"):  # a curvature that is not finite is dropped
            tuning.update_metric(gradient, start, tune)
        if is_ready:
            self._workspace.state[self._places] = start

    def prepare(self, tuning: RunTuning, correlation: float, tune: bool) -> None:
        """Before a draw. Under a perfect metric, each run would have this correlation with its start."""
        leapfrog = tuning.leapfrog
        if leapfrog.is_due(tune):
            self._update_metric(leapfrog, tune)
        if leapfrog.root is not self._root:
            self._root = root = leapfrog.root
            # A window with no finite curvature gives a diagonal metric.
            root = np.diag(root) if self._record.scratch.dense and root.ndim == 1 else root
            self._record.scratch.root[:] = pack_root(root, leapfrog.scales[root.shape[-1] :])
        self._turn = math.acos(correlation)
        self.call.fields["step"] = leapfrog.step.value(tune)
        self.call.fields["time"] = leapfrog.half_orbit * self._turn / math.pi
        self.call.fields["jitter"] = _JITTER
        self._tally[:] = 0
        self._record.squares[:] = 0

    def prepare_alone(self, tuning: RunTuning, tune: bool) -> None:
        """For runs that move all there is. They have nothing to overrelax against, and should cross the posterior."""
        self.prepare(tuning, 0.0, tune)
        if tune:
            self._learn_width(tuning)
        self.call.fields["time"] = _LONE_TIME + _TIME_PER_WIDTH * (tuning.width - 1)
        self.call.fields["jitter"] = _LONE_JITTER

    def _learn_width(self, tuning: RunTuning) -> None:
        """Of each leading parameter, and of the others on average."""
        moments = tuning.moments = tuning.moments or RunningMoments(*np.zeros((2, self.size)))
        moments.add(self._workspace.state[self._places])
        if moments.count % _WIDTH_INTERVAL == 0 and not tuning.leapfrog.is_young:
            leading = self._leading
            packed = self._record.scratch.root.reshape(-1, self._record.scratch.stride)[:, : self.size]
            ratios = moments.spread / (packed**2).sum(0)
            widest = max(ratios[:leading].max(initial=0), ratios[leading:].sum() / max(self.size - leading, 1))
            tuning.width = min(max(math.sqrt(widest), 1.0), _WIDEST)

    def finish(self, tuning: RunTuning, tune: bool) -> LeapfrogReport:
        """After a draw: sum up its runs and, while tuning, learn from them."""
        leapfrog = tuning.leapfrog
        tally = Tally(*self._tally.tolist())
        report = LeapfrogReport(
            runs=int(tally.runs),
            leapfrogs=int(tally.leapfrogs),
            accept=tally.acceptance / tally.runs,
            diverged=tally.divergences > 0,
            step=leapfrog.step.value(tune),
            mean_step=leapfrog.step.value(tune=False),
            worst_error=tally.worst_error,
            error=tally.error,
            kinetic=tally.kinetic,
            steps_away=int(tally.steps_away),
        )
        if tune:
            # The mean cosine between a run's way and its last momentum, if the run turns as far as it should.
            in_many_dimensions = math.cos(self._turn / 2)
            expected = in_many_dimensions + (1 - self._turn / math.pi - in_many_dimensions) / self.size
            onward = (tally.cosines - tally.acceptance * expected) / tally.runs
            squares = self._record.squares
            target = self._workspace.target_accept
            leapfrog.learn(report.accept, onward, squares, int(tally.runs), target, leapfrog.length + leapfrog.draws)
        tuning.may_be_far = tune and leapfrog.may_be_far(self._record.squares / tally.runs)
        return report
