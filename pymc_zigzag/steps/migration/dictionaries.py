"""Reads the dictionaries in which format 1 kept a chain's state."""

from typing import Any

import numpy as np

from pymc_zigzag.adaptation.leapfrog import LeapfrogTuning
from pymc_zigzag.adaptation.metric import MetricWindow
from pymc_zigzag.adaptation.moves import Moves
from pymc_zigzag.adaptation.spread import Spread
from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.adaptation.step_size import StepSize
from pymc_zigzag.adaptation.zigzag_speeds import SpeedTuning
from pymc_zigzag.targets.whitening import Whitening
from pymc_zigzag.transitions.discrete import DiscreteState
from pymc_zigzag.transitions.exact import ExactState
from pymc_zigzag.transitions.midpoint import MidpointState
from pymc_zigzag.transitions.split.transition import SplitState
from pymc_zigzag.transitions.split.tuning import ZigzagTuning
from pymc_zigzag.transitions.warning_counter import WarningCounter

Old = dict[str, Any]


def from_dictionaries(memory: Old) -> dict[str, ChainState]:
    """A step's states by name: each block's under its number, split HMC's under "split", any other under "density"."""
    if "strides" in memory:
        return {"density": _discrete(memory)}
    if "scales" in memory:
        return {"density": _midpoint(memory)}
    return {name: _split(old) if name == "split" else _exact(old) for name, old in memory.items()}


def _counter(old: Old, statistic: str) -> WarningCounter:
    return WarningCounter(*old.get(statistic, ()))


def _spread(old: Old, size: int) -> Spread:
    return Spread(old["mean"], old["variance"], old["tuning_draws"]) if "mean" in old else Spread.start(size)


def _moves(old: Old) -> Moves:
    # Each row had its coordinates and then its direction.
    offsets, squares, jumps = (np.append(sums[:, :-1], sums[:, -1]) for sums in old["sums"])
    return Moves(old["origin"], offsets, squares, jumps, old["draws"])


def _exact(old: Old) -> ExactState:
    if "tuned" not in old:
        return ExactState()
    tuned = old["tuned"]
    figures = {name: tuned[name] for name in ("precondition", "ratio", "walls", "curvature", "direction", "width")}
    return ExactState(
        tuning=SpeedTuning(**figures, moves=_moves(tuned) if tuned["draws"] else None),
        window=old["window"],
        varies=old.get("varies", False),
        whitening=None if old["frame"] is None else Whitening(*old["frame"]),
        signs=old.get("signs"),
        deep_trees=_counter(old, "zigzag_reached_max_depth"),
    )


def _split(old: Old) -> SplitState:
    if "root" not in old:
        return SplitState()
    short_jumps, long_jumps, compared = old["jumps"].tolist()
    return SplitState(
        block=_exact(old["block"]),
        zigzag=ZigzagTuning(old["speeds"], old["averaged"], old["share"], short_jumps, long_jumps, int(compared)),
        leapfrog=LeapfrogTuning(
            root=old["root"],
            scales=old["scales"],
            window=MetricWindow(**old["window"]),
            step=StepSize(**old["step"]),
            length=old["length"],
            draws=old["draws"],
            half_orbit=old["half_orbit"],
        ),
        divergences=_counter(old, "zigzag_diverging"),
    )


def _midpoint(old: Old) -> MidpointState:
    return MidpointState(
        scales=old["scales"],
        speeds=old["speeds"],
        step=StepSize(**old["step"]),
        spread=_spread(old, old["scales"].size),
        blocked=old["blocked"],
        divergences=_counter(old, "zigzag_diverging"),
        deep_trees=_counter(old, "zigzag_reached_max_depth"),
    )


def _discrete(old: Old) -> DiscreteState:
    return DiscreteState(old["v"], old["strides"], old["reaches"], old["time"], _spread(old, old["v"].size))
