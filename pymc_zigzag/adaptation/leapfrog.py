"""What a chain learns of its leapfrog steps: their metric, their size and the time of a run."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_zigzag.adaptation import metric
from pymc_zigzag.adaptation.ascent import STEEP
from pymc_zigzag.adaptation.border import BorderWindow, add_bordered_curvature, bordered_root
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.adaptation.step_size import StepSize

_FIRST_STEP = 0.5  # under a perfect metric the leapfrog is stable up to 2
_LONGEST_STEP = 1.2  # longer ones are accepted, but resonate with half an orbit
_LEAST_RESTART = 0.1  # of the step, after an early window
_CURVATURES = 8  # points in a window at which the curvature is measured
_COSTLY_CURVATURES = 4
_CHEAP_CURVATURE = 40  # parameters; each costs a gradient
_STEEPEST = 25  # a draw's mean squared gradient counts up to this, in units of the present metric
_EARLY_WINDOW = 32  # draws; shorter windows are noisy, and the step that suited one says little about the next
_SHORTEST_ORBIT, _LONGEST_ORBIT = 1.5, 30.0  # for half an orbit, which is π under a perfect metric
_LEAST_ORBIT_GAIN = 0.03  # so that it keeps up with a changing metric


@dataclass(eq=False)
class LeapfrogTuning(ChainState):
    """How the parameters move. The metric is renewed after windows of doubling length."""

    root: np.ndarray  # a square root of the metric's inverse, as its full columns or else its diagonal
    scales: np.ndarray  # the conditional deviations that it implies, for all
    window: metric.MetricWindow
    step: StepSize
    length: int = 1  # of the window, in draws; the first is the start alone
    draws: int = 1  # in the window so far
    half_orbit: float = 2.8  # the leapfrog time after which θ, given the block, turns back
    rest: BorderWindow | None = None  # of any parameters beyond those of `window`

    @classmethod
    def start(cls, size: int, leading: int | None = None) -> "LeapfrogTuning":
        """With fewer `leading` parameters than all, the metric has a border."""
        leading = size if leading is None else leading
        rest = BorderWindow(metric.new_window(size - leading)) if leading < size else None
        root = np.ones(size) if rest is None else np.eye(size, leading)
        return cls(root, np.ones(size), metric.new_window(leading), StepSize.start(_FIRST_STEP), rest=rest)

    @property
    def leading(self) -> int:
        return self.window.squares.size

    @property
    def is_young(self) -> bool:
        """Whether the metric still rests on a few draws, some of them from the way in."""
        return self.length <= _EARLY_WINDOW

    def is_due(self, tune: bool) -> bool:
        """Whether `update_metric` has anything to do."""
        points = _CURVATURES if self.leading <= _CHEAP_CURVATURE else _COSTLY_CURVATURES
        return self.draws % max(self.length // points, 1) == 0 if tune else self.draws > 0

    def update_metric(self, gradient: metric.Gradient, theta: np.ndarray, tune: bool) -> None:
        """Before a draw: measure the curvature at θ if that is due, and close the window if it is full."""
        if not self.is_due(tune):
            return
        if tune or self.length == 1:
            if self.rest is None:
                metric.add_curvature(self.window, gradient, theta, self.scales)
            else:
                add_bordered_curvature(self.window, self.rest, gradient, theta, self.scales)
            if self.draws >= self.length:
                self._close_window()
                if self.root.ndim == 2:
                    self.root = metric.narrowed(self.root, self.scales, gradient, theta)
        if not tune:
            self.draws = 0

    def _close_window(self) -> None:
        if self.rest is None:
            self.root = metric.covariance_root(self.window, self.scales)
            self.scales = metric.conditional_scales(self.root)
        else:
            self.root, self.scales = bordered_root(self.window, self.rest, self.scales)
            self.rest = BorderWindow(metric.new_window(self.scales.size - self.leading))
        if self.length < _EARLY_WINDOW:
            self.step = StepSize.start(max(self.step.value(tune=False), _LEAST_RESTART))
        self.window = metric.new_window(self.leading)
        self.length *= 2
        self.draws = 0

    def learn(
        self, accept: float, onward: float, squares: np.ndarray, runs: int, target_accept: float, tuned_draws: int
    ) -> None:
        """After a tuning draw, whose `runs` began with gradients that have these summed `squares`.

        `accept` is their mean chance of acceptance, and `onward` is positive if they were too short.
        """
        self.draws += 1
        if self.length >= _EARLY_WINDOW:  # one visit to the neck of a funnel must not set the metric
            squares = np.minimum(squares, _STEEPEST * runs * self.scales**-2)
        self.window.squares += squares[: self.leading]
        self.window.gradients += runs
        if self.rest is not None:
            self.rest.locals.squares += squares[self.leading :]
            self.rest.locals.gradients += runs
        self.step.update(target_accept - accept, most=_LONGEST_STEP)
        gain = max(_LEAST_ORBIT_GAIN, tuned_draws**-0.5 / 2)
        self.half_orbit = min(max(self.half_orbit * math.exp(gain * onward), _SHORTEST_ORBIT), _LONGEST_ORBIT)

    def may_be_far(self, squared_gradient: np.ndarray) -> bool:
        """Whether tuning has only just begun, and a draw's gradients were too steep for θ to be near the mass."""
        return self.length < _EARLY_WINDOW and bool((squared_gradient * self.scales**2 > STEEP).any())
