"""What split HMC learns of its zigzag: the speeds and the times."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_zigzag.adaptation.leapfrog import LeapfrogTuning
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.transitions.split.kernel import SplitReport, SplitSettings
from pymc_zigzag.transitions.zigzag import HMCTransition

_CROSSING = HMCTransition.relative_time  # the time to cross a row, once its width is folded into its speeds
_LEAST_SPEED_WEIGHT = 0.05  # of the newest draw, so that the way in from the start is forgotten
_JITTER = 0.3  # of a tuned zigzag time
_SEGMENT_RANGE = 2, 8  # in the trajectory
_LEAST_SINGLES = 6  # scales and correlations need several changes of the block's energy in a draw
_COMPARED = 10  # draws between changes of the zigzag's time
_BEST_POWER = 0.4  # the gradient's squared jump grows like time² and then levels off; it is best stopped on the way
_LEAST_SHARE = 1 / 16  # of a crossing; a nearly singular Φ would ask for less, and then mix more slowly


@dataclass(eq=False)
class ZigzagTuning(ChainState):
    """How the block moves. θ changes within a draw, so the speeds cannot follow it: they average recent draws'."""

    speeds: np.ndarray = field(default_factory=lambda: np.ones(1))
    averaged: int = 0  # draws that went into the speeds
    share: float = 0.7  # a single segment's time, as a share of the time to cross a row
    short_jumps: float = 0.0  # the reports' sums since the share last changed
    long_jumps: float = 0.0
    compared: int = 0  # the number of those reports

    def follow(self, speeds: np.ndarray) -> None:
        """Move the average towards the speeds that suit the present θ."""
        speeds = np.where(speeds > 0, speeds, self.speeds)
        old = self.speeds if self.averaged else speeds
        self.averaged += 1
        weight = max(_LEAST_SPEED_WEIGHT, self.averaged**-0.5)
        self.speeds = speeds**weight * old ** (1 - weight)

    def learn(self, report: SplitReport) -> None:
        """After a tuning draw, whose long zigzags took twice the time of its short ones."""
        self.short_jumps += report.short_jump
        self.long_jumps += report.long_jump
        self.compared += 1
        if self.compared == _COMPARED:
            power = math.log2(self.long_jumps / self.short_jumps) if self.short_jumps * self.long_jumps > 0 else 0.0
            self.share = _clip(self.share * 2 ** _clip(power - _BEST_POWER, -0.5, 0.5), _LEAST_SHARE, 1.0)
            self.short_jumps = self.long_jumps = 0.0
            self.compared = 0


def settings_for(
    leapfrog: LeapfrogTuning, zigzag: ZigzagTuning, time: float | None, tune: bool, seed: int
) -> SplitSettings:
    """The next draw's. A zigzag `time` that the user gave is used as it is."""
    segments = _SEGMENT_RANGE[0] if time else int(_clip(round(1 / zigzag.share), *_SEGMENT_RANGE))
    return SplitSettings(
        step=leapfrog.step.value(tune),
        half_orbit=leapfrog.half_orbit,
        segments=segments,
        segment_time=time or _CROSSING / segments,
        singles=_LEAST_SINGLES if time else max(2 * round(0.5 / zigzag.share), _LEAST_SINGLES),
        time=time or zigzag.share * _CROSSING,
        contrast=2**0.5 if tune and not time else 1.0,
        jitter=0.0 if time else _JITTER,
        seed=seed,
    )


def _clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
