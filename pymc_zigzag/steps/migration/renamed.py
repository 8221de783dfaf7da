"""The classes and the fields of format 2 that have other names now."""

import sys
from types import ModuleType

from pymc_zigzag.adaptation.state import ChainState
from pymc_zigzag.sweep.chain import SweepState
from pymc_zigzag.sweep.leapfrog.runner import RunTuning
from pymc_zigzag.sweep.moves.joint.move import JointTuning
from pymc_zigzag.sweep.sweep_tuning import SweepTuning
from pymc_zigzag.targets.whitening import Whitening
from pymc_zigzag.transitions.exact import ExactState
from pymc_zigzag.transitions.split.transition import SplitState
from pymc_zigzag.transitions.warning_counter import WarningCounter

# Modules that are gone, with the classes that a pickle looks for in them.
_GONE: dict[str, dict[str, type]] = {
    "pymc_zigzag.sweep.joint_mover": {"JointTuning": JointTuning},
    "pymc_zigzag.sweep.pace": {"Pace": SweepTuning},
    "pymc_zigzag.targets.frame": {"Frame": Whitening},
    "pymc_zigzag.transitions.trouble": {"Trouble": WarningCounter},
}


def install() -> None:
    """A pickle of a state imports this package first, and then finds these."""
    for name, classes in _GONE.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)


def updated(state: ChainState) -> ChainState:
    """A state that was unpickled with its old fields."""
    old = vars(state)
    if isinstance(state, SweepState):
        tunings = {f"joint {number}": tuning for number, tuning in enumerate(old["joints"])}
        if old["leapfrog"] is not None:
            tunings["parameters 0"] = RunTuning(old["leapfrog"], old["may_be_far"])
        return SweepState(old["pace"], tunings)
    if isinstance(state, SplitState):
        updated(state.block)
    if isinstance(state, ExactState):
        state.whitening = old.pop("frame")
    return state
