"""Truncated normal draws of the latents that the model itself has integrated out.

They are independent given all else. So each draw starts with fresh ones, which makes the pair of the user's point and
the latents a draw from their joint distribution, whatever another step did to that point. It ends by dropping them.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_zigzag.jit.calls import Call, record_at
from pymc_zigzag.jit.compiler import Buffer, entry, raw
from pymc_zigzag.jit.elementary import log
from pymc_zigzag.jit.normal import FRESH, LANE_NUMBERS
from pymc_zigzag.jit.simd import WIDTH, below, if_below, load, maximum, minimum, splat, sqrt, total
from pymc_zigzag.jit.tails import FAR, PEAK, far_tail, tail
from pymc_zigzag.sweep.moves.coordinatewise.kernel import CoordinatewiseRecord, find_conditionals
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.moves.protocol import Advice, MoveReport, MoveSummary, Request, Suitability
from pymc_zigzag.sweep.runtime.workspace import Workspace
from pymc_zigzag.sweep.structure import Role

_LEAST_MASS = 1e-300
_BEYOND = 20.0  # a far end at this distance from the near one might as well be infinite


class _Integral(NamedTuple):
    draws: CoordinatewiseRecord
    result: Buffer  # the logarithm of the density's integral over these coordinates, in units of its present value


@entry
def _integrate_latents(pointer: Buffer, weights: Buffer) -> None:
    job = record_at(pointer)
    move = job.draws
    shared = move.shared
    logs = splat(0.0)
    for batch in range(move.batches):
        start = move.starts[batch]
        size = move.starts[batch + 1] - start
        find_conditionals(move, batch, size, weights)
        for i in range(0, size, WIDTH):
            root = sqrt(load(move.curvature, i))
            z = load(move.gradient, i) / root
            a = maximum(z + (load(shared.lower, start + i) - load(shared.u, start + i)) * root, -FAR)
            b = minimum(z + (load(shared.upper, start + i) - load(shared.u, start + i)) * root, FAR)
            near = maximum(maximum(a, 0.0 - b), -_BEYOND)
            far = maximum(b, 0.0 - a)
            scale, mass = tail(near)
            if below(far, FAR):
                mass = maximum(mass - far_tail(minimum(far, maximum(near, 0.0) + _BEYOND), scale), _LEAST_MASS)
            own = log(mass / (PEAK * root)) - scale + 0.5 * z * z
            logs = logs + if_below(load(raw(LANE_NUMBERS), 0), float(size - i), own, 0.0)
    job.result[0] = total(logs)


class HiddenDraws(CoordinatewiseDraws):
    name = "hidden"
    roles = frozenset([Role.HIDDEN])

    def __init__(self, request: Request, reason: str, batches: np.ndarray) -> None:
        super().__init__(request, reason, batches)
        self.seeks_company = False
        self._is_idle = any(np.isin(self.coordinates, move.redrawn).all() for move in request.earlier)

    @classmethod
    def advise(cls, request: Request) -> Advice:
        return Advice(Suitability.DIRECT, "they are independent given the rest")

    @classmethod
    def offer(cls, request: Request, reason: str) -> "HiddenDraws":
        return cls(request, reason, np.zeros(request.coordinates.size, int))

    def bind(self, workspace: Workspace) -> None:
        super().bind(workspace)
        fresh = [Call(own.kernel, own.record._replace(noise=FRESH)) for own in self._draws]
        self._opening = [*self._dealing, *self._in_turns(workspace, fresh)]
        self._integrals = [_Integral(own.record, np.zeros(1)) for own in self._draws]
        self._closing = self._in_turns(workspace, [Call(_integrate_latents, own) for own in self._integrals])
        if self._is_idle:
            self.calls = []

    def describe(self) -> MoveSummary:
        if self._is_idle:
            return MoveSummary(
                super().describe().variables, "fresh draws", "once a draw, since the last move integrates them out"
            )
        return super().describe()._replace(detail=f"{self.coordinates.size:,} values; {self.reason}")

    def opening_calls(self) -> list[Call]:
        return self._opening

    def closing_calls(self) -> list[Call]:
        return self._closing

    @property
    def log_integral(self) -> float:
        return math.fsum(own.result[0] for own in self._integrals)

    def finish(self, tuning: None, sweeps: int, tune: bool) -> MoveReport:
        return MoveReport((1 + sweeps * (not self._is_idle)) * self.coordinates.size)
