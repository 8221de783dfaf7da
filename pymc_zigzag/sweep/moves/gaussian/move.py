"""Coordinates without constraints, all at once from their Gaussian distribution given the rest.

With conditional mean m and precision L Lᵀ, u goes to m + α (u - m) + √(1 - α²) L⁻ᵀ ε (Adler, 1981). The result is
linear in u and ε, with mean m and covariance (α² + 1 - α²) (L Lᵀ)⁻¹, so any α in (-1, 1) keeps the distribution.
A negative α overrelaxes.
"""

from typing import Self

import numpy as np

from pymc_zigzag.jit.calls import Call, in_turn
from pymc_zigzag.jit.simd import padded
from pymc_zigzag.sweep.algebra import cholesky
from pymc_zigzag.sweep.algebra.cholesky import SparseFactor
from pymc_zigzag.sweep.algebra.design import Design
from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.products import product
from pymc_zigzag.sweep.algebra.recorder import ONE
from pymc_zigzag.sweep.algebra.sparse_runs import run_cost
from pymc_zigzag.sweep.conditionals import MOST_PRODUCTS
from pymc_zigzag.sweep.moves.gaussian.kernel import GaussianRecord, draw_gaussian, integrate_gaussian
from pymc_zigzag.sweep.moves.protocol import Advice, Move, Request, Suitability
from pymc_zigzag.sweep.runtime.shared_state import Pulls, find_pulls
from pymc_zigzag.sweep.runtime.workspace import DRAW_COST, Workspace, padded_zeros
from pymc_zigzag.sweep.structure import Role
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

_PRODUCTS_PER_OPERATION = 100  # writing the precision out is done once, and may take so much more than factorising it
_ONLY_ONCE = 40  # a precision that never changes may take so many times the budget


class GaussianDraw(Move):
    name = "gaussian"
    kernel = "an overrelaxed Gaussian draw"
    roles = frozenset([Role.GAUSSIAN])

    def __init__(self, request: Request, reason: str, precision: Linear, factor: SparseFactor) -> None:
        super().__init__(request, reason)
        self._precision = precision
        self._factor = factor

    @classmethod
    def advise(cls, request: Request) -> Advice:
        return Advice(Suitability.DIRECT, "they meet no constraint, and their precision is cheap to factorise")

    @classmethod
    def offer(cls, request: Request, reason: str) -> Self | None:
        conditionals = request.conditionals
        budget = np.inf if request.is_forced else request.budget
        if conditionals.crowding(request.coordinates) > min(MOST_PRODUCTS, _PRODUCTS_PER_OPERATION * budget):
            return None
        precision = conditionals.precision(request.coordinates)
        if conditionals.structure.recorder.is_constant(precision.registers).all():
            budget *= _ONLY_ONCE
        factor = cholesky.analyse(request.coordinates.size, precision.rows, precision.columns, budget)
        return None if factor is None else cls(request, reason, precision, factor)

    def bind(self, workspace: Workspace) -> None:
        entries = self._precision
        size = self.coordinates.size
        weights = np.unique(workspace.weights.places(np.append(entries.registers, ONE)))
        whole = workspace.slopes_in(workspace.layout.place[self.coordinates])
        edges = workspace.layout.starts[workspace.segment_edges]
        shares = list(whole.parted(edges)) if size * edges.size < len(whole) else [whole]
        gradients = np.zeros((len(shares), padded(size)))
        self._record = GaussianRecord(
            relaxation=0.0,
            shared=workspace.shared,
            coordinates=workspace.layout.place[self.coordinates],
            shares=len(shares),
            gradients=gradients.ravel(),
            stride=padded(size),
            precision=workspace.filling(entries, cholesky.storage_places(self._factor, entries.rows, entries.columns)),
            factor=self._factor,
            weight_count=weights.size,
            weights=weights,
            factorised_at=np.full(weights.size, np.nan),
            change=padded_zeros(size),
            solved=padded_zeros(size),
            noise=padded_zeros(size),
            log_integral=np.zeros(1),
        )
        cost = run_cost(self._record.precision) + cholesky.operations(self._factor) + DRAW_COST * size
        self._draw = Call(draw_gaussian, self._record, cost)
        passes = [self._passes(workspace, share, gradient) for share, gradient in zip(shares, gradients, strict=True)]
        self._finding, self._following = map(workspace.pool.side_by_side, zip(*passes, strict=True))
        self.calls = [self._finding, self._draw, self._following]

    def _passes(self, workspace: Workspace, share: Design, gradient: np.ndarray) -> tuple[Call, Call]:
        """Over one share of the residuals: to find its gradient, and to make it follow the change."""
        shared = workspace.shared
        slopes, cost = workspace.as_batch(share)
        pulls = Pulls(shared, slopes.segments.size, slopes.segments, False, np.zeros(1))
        finding = [
            Call(find_pulls, pulls, cost - 2 * run_cost(slopes.runs)),
            product(slopes.runs, shared.pulls, gradient, gradient.size, transposed=True),
        ]
        return in_turn(finding), product(slopes.runs, self._record.change, shared.residuals)

    def prepare(self, tuning: None, sweeps: SweepTuning, tune: bool) -> list[Call]:
        self._draw.fields["relaxation"] = sweeps.relaxation
        return self.calls


class ScoreDraw(GaussianDraw):
    """The trace holds no factor scores. Each draw starts with fresh ones, and ends by integrating them out."""

    roles = frozenset([Role.SCORES])

    @classmethod
    def advise(cls, request: Request) -> Advice:
        return Advice(Suitability.DIRECT, "given them, the outcomes of a row are independent")

    def opening_calls(self) -> list[Call]:
        return [self._finding, Call(draw_gaussian, self._record), self._following]

    def closing_calls(self) -> list[Call]:
        return [self._finding, Call(integrate_gaussian, self._record)]

    @property
    def log_integral(self) -> float:
        return self._record.log_integral[0]
