"""The plan of a sweep: its moves, in their order, and what each carries along."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.planning.blocks import Kernel, choose_blocks
from pymc_zigzag.sweep.planning.frame import find_frame
from pymc_zigzag.sweep.planning.layout import Layout
from pymc_zigzag.sweep.planning.rows import Rows
from pymc_zigzag.sweep.planning.statistics import summarise
from pymc_zigzag.sweep.structure import Group, Structure

_LONGEST_TAPE = 400_000  # operations in the parameters' density; PyTensor's loops are faster on more


class MoveSummary(NamedTuple):
    """One move of a sweep, in words."""

    variables: tuple[str, ...]
    kernel: str
    detail: str = ""


def _names(groups: list[Group]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(group.name for group in groups))


class Plan:
    """Raises `NoPlanError` if a sweep would cost more than it gains. Nothing is compiled here."""

    def __init__(self, structure: Structure) -> None:
        # Planning adds registers. With a recorder of its own, a second plan of one structure is the same as the first.
        self.structure = structure = dataclasses.replace(structure, recorder=copy.deepcopy(structure.recorder))
        self.rows = Rows(structure)
        self.choices = choose_blocks(structure, self.rows)
        # Harmonic HMC alone mixes so well that stretching its coordinates adds nothing.
        singly = any(choice.batches is not None for choice in self.choices)
        stretchable = [
            choice.coordinates for choice in self.choices if singly or choice.kernel in (Kernel.GAUSSIAN, Kernel.ZIGZAG)
        ]
        self.frame = find_frame(structure, np.concatenate([np.zeros(0, int), *stretchable]))
        self.layout = Layout(structure, self.choices, self.frame.carry)
        for choice in self.choices:
            if choice.kernel is Kernel.SEQUENTIAL and not self.layout.has_one_segment_each(choice.coordinates):
                raise NoPlanError("a large covariance joins rows whose means have many parameters of their own")
        remainder = structure.recorder.total(np.array([structure.remainder, self.frame.log_jacobian]))
        self.summary = summarise(self.layout, structure.recorder, int(remainder))
        if structure.recorder.needs(self.summary.factors).sum() > _LONGEST_TAPE:
            raise NoPlanError("the parameters' density reads the data in a way that no statistics sum up")

    @property
    def has_leapfrog(self) -> bool:
        return bool(self.structure.parameters.size + self.frame.stretches.size)

    def describe(self) -> list[MoveSummary]:
        moves = []
        for choice in self.choices:
            detail = f"{choice.coordinates.size:,} values"
            if choice.kernel is Kernel.COORDINATEWISE and choice.batches is not None:
                detail += f" in {choice.batches.max() + 1:,} independent sets"
            moves.append(MoveSummary(_names(choice.groups), choice.kernel.value, detail))
        if self.has_leapfrog:
            details = [f"on {self.summary.lengths.size:,} sums over the data"]
            for verb, groups in (("rescaling", self.frame.stretched), ("carrying", self.frame.carried)):
                details += [f"{verb} {', '.join(_names(groups))}"] if groups else []
            moves.append(MoveSummary(self.structure.parameter_names, "leapfrog steps", "; ".join(details)))
        return moves
