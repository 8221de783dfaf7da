"""Chooses which variables move together, and asks the moves which of them suits each set. Structure alone decides."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy.sparse

from pymc_zigzag.sweep.conditionals import Conditionals, parts
from pymc_zigzag.sweep.errors import NoPlanError
from pymc_zigzag.sweep.moves.catalogue import MOVES
from pymc_zigzag.sweep.moves.protocol import Advice, Move, Request, Suitability
from pymc_zigzag.sweep.structure import Group, Role, Structure, coordinates_of

Forced = Collection[type[Move]]  # kinds of move that are taken wherever they apply

_OPERATIONS_PER_RESIDUAL = 25  # of a factorisation: about what the rest of a sweep costs
_FREE_OPERATIONS = 20_000
_DEAR = 8  # one variable's factorisation may cost so many times as much
_ALONE = 40  # or so many, if no other move is good for it
_LARGEST_COMPANY = 400  # coordinates
_SMALL_COMPANY = 128  # up to so many may include the unconstrained ones
_COMPANY_GROWTH = 1.25  # a larger company may grow by this factor for them


class Planner:
    def __init__(self, structure: Structure, forced: Forced = ()) -> None:
        self._structure = structure
        self._conditionals = Conditionals(structure)
        self._forced = forced
        residuals = sum(table.count * table.width for table in structure.tables)
        self._budget = _OPERATIONS_PER_RESIDUAL * residuals + _FREE_OPERATIONS

    def choose(self, is_second_try: bool = False) -> list[Move]:
        """All moves, in the order of a sweep. Raises `NoPlanError`.

        One move takes the parameters and all unconstrained variables if it is ideal for that, or nothing else served.
        """
        free = self._groups(Role.GAUSSIAN)
        whole = self._request(Role.WHOLE, free)
        least = Suitability.LAST_RESORT if is_second_try else Suitability.IDEAL
        if (move := self._best(whole, least)) is not None:
            hidden = [] if move.is_marginal else self._hidden([move])
            return [*hidden, *self._walled_and_scores([], move.redrawn)[0], move]
        if is_second_try:
            raise NoPlanError("no move takes the whole")
        moves, free = self._walled_and_scores(free, np.zeros(0, int))
        moves = [*self._hidden([]), *moves, *self._unconstrained(free)]
        for request in self._request(Role.PARAMETER, []), whole:
            if (move := self._best(replace(request, earlier=tuple(moves)))) is not None:
                moves.append(move)
        return moves

    def _hidden(self, leading: list[Move]) -> list[Move]:
        groups = self._structure.hidden
        return [self._require(replace(self._request(Role.HIDDEN, groups), earlier=leading))] if groups else []

    def _walled_and_scores(self, free: list[Group], redrawn: np.ndarray) -> tuple[list[Move], list[Group]]:
        """Their moves, and the unconstrained variables that none of those has taken in."""
        clusters = [groups for groups in self._clusters() if not np.isin(coordinates_of(groups), redrawn).all()]
        moves, free = self._join_small([self._require(self._request(Role.LATENT, c)) for c in clusters], free)
        return moves + [self._require(self._request(Role.SCORES, [group])) for group in self._groups(Role.SCORES)], free

    def _groups(self, role: Role) -> list[Group]:
        return [group for group in self._structure.groups if group.role is role and not group.is_hidden]

    def _request(self, role: Role, groups: list[Group], budget: float = np.inf) -> Request:
        return Request(self._conditionals, role, groups, budget)

    def _best(self, request: Request, least: Suitability = Suitability.LAST_RESORT) -> Move | None:
        """The most suitable move that applies."""
        advice = {kind: self._advice(kind, request) for kind in MOVES if request.role in kind.roles}
        for kind in sorted(advice, key=lambda kind: -advice[kind].suitability):
            if advice[kind].suitability < least:
                break
            asked = replace(request, is_forced=True) if kind in self._forced else request
            if (move := kind.offer(asked, advice[kind].reason)) is not None:
                return move
        return None

    def _advice(self, kind: type[Move], request: Request) -> Advice:
        return Advice(Suitability.FORCED, "it was forced") if kind in self._forced else kind.advise(request)

    def _require(self, request: Request) -> Move:
        if (move := self._best(request)) is None:
            raise NoPlanError(f"there are too many {request.groups[0].name}")
        return move

    def _clusters(self) -> list[list[Group]]:
        """The constrained variables, with those together that share an inequality."""
        groups = self._groups(Role.LATENT)
        if not groups:
            return []
        faces = abs(self._structure.constraints.faces)
        labels = parts(scipy.sparse.csr_array(np.column_stack([faces[:, g.coordinates].sum(axis=1) for g in groups])))
        return [[g for g, own in zip(groups, labels, strict=True) if own == label] for label in np.unique(labels)]

    def _join_small(self, moves: list[Move], free: list[Group]) -> tuple[list[Move], list[Group]]:
        """Small sets move together, with the coefficients that they may be confounded with.

        Return the moves, and the unconstrained variables that still need one.
        """
        groups = [group for move in moves if move.seeks_company for group in move.groups]
        size = coordinates_of(groups).size
        if not 0 < size <= _LARGEST_COMPANY:
            return moves, free
        others = [move for move in moves if not move.seeks_company]
        if size + coordinates_of(free).size <= max(_SMALL_COMPANY, _COMPANY_GROWTH * size):
            groups += free
            free = free if others else []
        if len(moves) - len(others) == 1 and coordinates_of(groups).size == size:
            return [*others, *(move for move in moves if move.seeks_company)], free
        return [*others, self._require(replace(self._request(Role.LATENT, groups), is_joined=True))], free

    def _direct(self, groups: list[Group], budget: float) -> Move | None:
        return self._best(self._request(Role.GAUSSIAN, groups, budget), least=Suitability.DIRECT)

    def _dear(self, group: Group) -> Move:
        """For a variable whose precision is dear to factorise. Other moves take it as if it had walls, far away."""
        walled = self._request(Role.LATENT, [group])
        return (
            self._best(walled, least=Suitability.GOOD)
            or self._direct([group], _ALONE * self._budget)
            or self._require(walled)
        )

    def _unconstrained(self, groups: list[Group]) -> list[Move]:
        """As few joint draws as are cheap. A small variable joins each that it can, as an intercept should."""
        if not groups:
            return []
        if (whole := self._direct(groups, self._budget)) is not None:
            return [whole]
        groups = sorted(groups, key=lambda group: group.coordinates.size)
        moves: list[Move] = []
        for seed in reversed(groups):
            if any(seed is group for move in moves for group in move.groups):
                continue
            move = self._direct([seed], _DEAR * self._budget)
            if move is None:
                moves.append(self._dear(seed))
                continue
            for other in groups:
                if other is not seed and len(move.groups) + 1 < len(groups):
                    move = self._direct([*move.groups, other], self._budget) or move
            moves.append(move)
        return moves
