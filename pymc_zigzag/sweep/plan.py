"""The plan of a sweep: its moves, in their order, with their memory."""

import dataclasses
from collections import Counter

from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import joined
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.protocol import Move, MoveSummary
from pymc_zigzag.sweep.planner import Forced, Planner
from pymc_zigzag.sweep.runtime.layout import Layout
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Structure
from pymc_zigzag.sweep.watch import Watch


class Plan:
    """Raises `NoPlanError` if a sweep would cost more than it gains. Nothing is compiled here, or refused later."""

    def __init__(self, structure: Structure, forced: Forced = ()) -> None:
        try:
            self._make(structure, forced, is_second_try=False)
        except NoPlanError as reason:
            try:
                self._make(structure, forced, is_second_try=True)
            except NoPlanError:
                raise reason from None

    def _make(self, structure: Structure, forced: Forced, is_second_try: bool) -> None:
        # Planning adds registers. With a recorder of its own, a second plan of one structure is the same as the first.
        structure = dataclasses.replace(structure, recorder=structure.recorder.copy())
        moves = Planner(structure, forced).choose(is_second_try)
        batches = [(move.coordinates, move.batches) for move in moves if move.batches is not None]
        layout = Layout(structure, batches, Linear.join([move.carry for move in moves]))
        self.workspace = Workspace(structure, layout, joined(move.inputs for move in moves))
        for move in moves:
            move.bind(self.workspace)
        self.watch = Watch(self.workspace)
        self.workspace.close(has_residuals=not moves[-1].is_marginal)
        self.moves = _by_key(moves)
        for move in moves:
            move.complete()
        self.workspace.sweep_cost = sum(move.cost for move in moves)

    def describe(self) -> list[MoveSummary]:
        return [move.describe() for move in self.moves.values()]


def _by_key(moves: list[Move]) -> dict[str, Move]:
    """A move's tuning is stored under its name, and its number among the moves of that name."""
    seen: Counter[str] = Counter()
    keyed = {}
    for move in moves:
        keyed[f"{move.name} {seen[move.name]}"] = move
        seen[move.name] += 1
    return keyed
