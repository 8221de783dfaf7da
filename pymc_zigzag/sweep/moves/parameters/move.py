"""The parameters θ, by leapfrog steps that carry the coordinates along and rescale them.

The run moves θ and the logarithms s of some stretches, from s = 0, while each coordinate keeps its place (see
`reparameterisation.py`). Its density is the model's, times the Jacobian from places to coordinates.

The stretches have no prior, so see the run as a map of the actual state (θ, u) and a fresh momentum. A kick adds a
function of the present state, whatever s has become: adding c to s and multiplying the places by exp(-c) changes
nothing (Liu and Sabatti, 2000). A drift adds the velocity to θ and s, and the opposite momentum undoes it. Loadings
follow their stretches within each drift, so they are always shifted in their present units. A run followed by a
reversal of the momentum is thus its own inverse, and the Metropolis test makes it exact.
"""

from typing import Self

import numpy as np

from pymc_zigzag.jit.calls import Call, CallSequence, cost_of
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ONE, joined
from pymc_zigzag.sweep.algebra.sparse_runs import LANE_COST
from pymc_zigzag.sweep.leapfrog.runner import Density, LeapfrogRunner, RunTuning
from pymc_zigzag.sweep.moves.parameters.kernel import (
    Cells,
    Increments,
    InnerProducts,
    Terms,
    add_pieces,
    add_up_terms,
    divide_by_widths,
    gather_inner_products,
)
from pymc_zigzag.sweep.moves.parameters.reparameterisation import Reparameterisation, reparameterise
from pymc_zigzag.sweep.moves.parameters.statistics import Summary, summarise
from pymc_zigzag.sweep.moves.protocol import Advice, Move, MoveReport, MoveSummary, Request, Suitability, Tuning
from pymc_zigzag.sweep.runtime.thread_pool import share_edges
from pymc_zigzag.sweep.runtime.workspace import Workspace, padded_zeros
from pymc_zigzag.sweep.structure import Role, names_of
from pymc_zigzag.sweep.sweep_tuning import SweepTuning
from pymc_zigzag.sweep.tape.program import Tape

_TERM_COST = 3
_FOLLOWING_SHARE = 0.8  # the residuals follow their pieces if that costs at most this share of computing them anew


class LeapfrogOnSums(Move):
    name = "parameters"
    kernel = "leapfrog steps"
    roles = frozenset([Role.PARAMETER])

    def __init__(self, request: Request, reason: str, change: Reparameterisation) -> None:
        super().__init__(request, reason)
        self._structure = request.conditionals.structure
        self._change = change
        self.inputs = change.stretches
        self.carry = change.carry
        self._own = self._structure.parameters.size
        self._size = self._own + change.stretches.size

    @classmethod
    def advise(cls, request: Request) -> Advice:
        has_own = request.conditionals.structure.parameters.size
        reason = "they are not Gaussian given the rest" if has_own else "the other moves change a scale only slowly"
        return Advice(Suitability.GOOD, reason)

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        # Beside draws of single coordinates, all gain. Otherwise harmonic HMC mixes so well that stretches add nothing.
        singly = any(move.batches is not None for move in request.earlier) or request.is_forced
        stretchable = joined(move.coordinates for move in request.earlier if singly or move.gains_from_stretches)
        change = reparameterise(request.conditionals.structure, stretchable, request.is_forced)
        is_needed = request.conditionals.structure.parameters.size + change.stretches.size
        return cls(request, reason, change) if is_needed else None

    def bind(self, workspace: Workspace) -> None:
        recorder = self._structure.recorder
        self._workspace = workspace
        remainder = recorder.total(np.array([self._structure.remainder, self._change.log_jacobian]))
        carry = workspace.layout.placed(self.carry)
        pieces, summary = summarise(workspace.layout, carry, recorder, int(remainder))
        self.summary = summary
        tape = Tape(recorder, workspace.inputs, summary.factors)
        terms = _terms_of(summary)
        gradient = np.zeros(workspace.inputs.size)
        evaluation = [
            *tape.forward(workspace.state, terms.factors),
            Call(add_up_terms, terms, _TERM_COST * terms.terms),
            *tape.backward(terms.adjoints, gradient),
        ]
        finding, places, carrying = self._find_and_carry(carry)
        self._pieces = padded_zeros(summary.height)
        before = [*finding, *self._sum_up(pieces, places, terms), *tape.forward(workspace.state, terms.origins)]
        self._following = [*tape.forward(workspace.state, terms.factors), self._add_pieces(terms)]
        self._density = Density(before, CallSequence(evaluation, np.ones(1)), terms.result, gradient, carrying)

    def complete(self) -> None:
        workspace = self._workspace
        carrying = [*workspace.reweighting, *self._density.after, *workspace.rebounding]
        # A climb may go so far that the pieces would cancel the residuals' digits.
        density = self._density._replace(after=[*carrying, *workspace.recomputing])
        theta = np.arange(self._size)
        self._runner = LeapfrogRunner(workspace, theta, density, self._size, self._change.loadings)
        self.calls = [*density.before, self._runner.call, *carrying]
        is_cheaper = cost_of(self._following) < _FOLLOWING_SHARE * cost_of(workspace.recomputing)
        self.calls += self._following if is_cheaper else workspace.recomputing

    def _find_and_carry(self, carry: Linear) -> tuple[list[Call], np.ndarray, list[Call]]:
        """The calls that find the places, the vector of places, and the calls that bring the coordinates along."""
        workspace = self._workspace
        change = self._change
        shared = workspace.shared
        size = self._structure.size
        if len(change.lens) == size and not change.cells.size:
            # The places are the coordinates themselves, and are stretched where they are.
            growth = Linear.of(carry.rows, carry.columns, self._structure.recorder.subtract(carry.registers, ONE))
            return [], shared.u, [workspace.product(growth, shared.u, shared.u, size, base=shared.u)]
        places = padded_zeros(size)
        finding = [workspace.product(workspace.layout.placed(change.lens), shared.u, places, size)]
        if change.cells.size:
            cells = np.sort(workspace.layout.place[change.cells])
            finding.append(Call(divide_by_widths, Cells(cells.size, cells, shared.lower, shared.upper, places)))
        return finding, places, [workspace.product(carry, places, shared.u, size)]

    def _addresses(self, starts: np.ndarray) -> np.ndarray:
        """Of residuals and pieces, which are numbered as if they lay in one vector."""
        residuals = self._workspace.shared.residuals
        beyond = starts - self._workspace.layout.height
        size = residuals.itemsize
        return np.where(beyond < 0, residuals.ctypes.data + size * starts, self._pieces.ctypes.data + size * beyond)

    def _add_pieces(self, terms: Terms) -> Call:
        workspace = self._workspace
        summary = self.summary
        edges = np.searchsorted(summary.piece_segments, workspace.segment_edges)
        shares = []
        for own in map(slice, edges[:-1], edges[1:]):
            segments = summary.piece_segments[own]
            record = Increments(
                size=segments.size,
                pieces=self._addresses(summary.piece_starts[own]),
                segments=self._addresses(workspace.layout.starts[segments]),
                lengths=workspace.layout.lengths[segments],
                which=summary.piece_factors[own],
                factors=terms.factors,
                origins=terms.origins,
            )
            shares.append(Call(add_pieces, record, LANE_COST * record.lengths.sum() + _TERM_COST * record.size))
        return workspace.pool.side_by_side(shares)

    def _sum_up(self, pieces: Design, places: np.ndarray, terms: Terms) -> list[Call]:
        """The calls that find the pieces and their inner products."""
        workspace = self._workspace
        summary = self.summary
        totals = np.append(0, np.cumsum(summary.lengths))
        is_long = workspace.segment_edges.size > 2
        edges = np.searchsorted(totals, share_edges(totals[-1]) if is_long else [0, totals[-1]])
        shares: list[Call] = []
        for own in map(slice, edges[:-1], edges[1:]):
            record = InnerProducts(
                size=summary.lengths[own].size,
                firsts=self._addresses(summary.firsts[own]),
                seconds=self._addresses(summary.seconds[own]),
                lengths=summary.lengths[own],
                values=terms.values[own],
                stretch_count=0 if shares else self._size - self._own,
                stretches=workspace.state[self._own :],
            )
            shares.append(Call(gather_inner_products, record, LANE_COST * record.lengths.sum()))
        return [workspace.product(pieces, places, self._pieces, summary.height), workspace.pool.side_by_side(shares)]

    def describe(self) -> MoveSummary:
        details = [f"on {self.summary.lengths.size:,} sums over the data"]
        for verb, groups in (("rescaling", self._change.stretched), ("carrying", self._change.carried)):
            details += [f"{verb} {', '.join(names_of(groups))}"] if groups else []
        return MoveSummary(tuple(self._structure.parameter_sizes), self.kernel, "; ".join([*details, self.reason]))

    def begin(self) -> RunTuning:
        return self._runner.begin()

    def accepts(self, tuning: Tuning) -> bool:
        return tuning is not None and self._runner.accepts(tuning)

    def settling_calls(self, tuning: RunTuning) -> list[Call]:
        return []

    def has_settled(self, tuning: RunTuning) -> bool:
        return not self._runner.climb()

    def is_lost(self, tuning: RunTuning) -> bool:
        return tuning.may_be_far and self._runner.climb()

    def prepare(self, tuning: RunTuning, sweeps: SweepTuning, tune: bool) -> list[Call]:
        self._runner.prepare(tuning, sweeps.relaxation, tune)
        return self.calls

    def finish(self, tuning: RunTuning, sweeps: int, tune: bool) -> MoveReport:
        return MoveReport(leapfrog=self._runner.finish(tuning, tune))


def _terms_of(summary: Summary) -> Terms:
    factors, origins, adjoints = np.zeros((3, summary.factors.size))
    return Terms(
        factor_count=factors.size,
        factors=factors,
        changes=summary.changes,
        origins=origins,
        adjoints=adjoints,
        terms=summary.shares.size,
        shares=summary.shares,
        statistics=summary.statistics,
        precisions=summary.precisions,
        lefts=summary.lefts,
        rights=summary.rights,
        values=np.zeros(summary.lengths.size),
        result=np.zeros(1),
    )
