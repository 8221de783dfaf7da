"""Each move, forced onto tiny models: against its plain twin, and in a long run against importance sampling."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import plain_moves
import pytest
from plain import SplitMix
from plain_moves import Dense
from sweeping import AS_IF_LONG, IN_TILES, force, reading_of, set_limits, start_of
from tiny_models import means, noises, outcomes
from tiny_models.generator import tiny_model
from tiny_models.judge import declared, judge

from pymc_zigzag.sweep.chain import Sweeper
from pymc_zigzag.sweep.moves.catalogue import MOVES
from pymc_zigzag.sweep.moves.collapsed.move import CollapsedLeapfrog
from pymc_zigzag.sweep.moves.coordinatewise.hidden import HiddenDraws
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.moves.gaussian.move import GaussianDraw, ScoreDraw
from pymc_zigzag.sweep.moves.integrated.move import IntegratedMetropolis
from pymc_zigzag.sweep.moves.joint.move import HarmonicMove, ZigzagMove
from pymc_zigzag.sweep.moves.parameters.move import LeapfrogOnSums
from pymc_zigzag.sweep.moves.sequential.move import SequentialDraws
from pymc_zigzag.sweep.plan import Plan
from pymc_zigzag.sweep.sweep_tuning import SweepTuning

ORDINAL = tiny_model(6, (6, 2), [means.groups, means.intercept], noises.correlated, outcomes.ordinal, "ours")
CHOICE = tiny_model(2, (6, 3), [means.slopes], noises.scaled, outcomes.choice, "own")
CORRELATED_CHOICE = tiny_model(2, (8, 3), [means.slopes], noises.correlated, outcomes.choice, "own")
FACTOR = tiny_model(3, (6, 4), [means.intercept], noises.factors, outcomes.binary, "ours")
RELATED = tiny_model(1, (6, 2), [means.intercept], noises.related, outcomes.binary, "ours")
HEAVY = tiny_model(4, (6, 3), [means.slopes], noises.heavy, outcomes.binary, "own")
SHRUNK = tiny_model(5, (8, 1), [means.shrunk], noises.uneven, outcomes.ordinal, "own")
CURVE = tiny_model(7, (8, 1), [means.curve, means.intercept], noises.unit, outcomes.binary, "own")
GROUPS = tiny_model(6, (6, 2), [means.groups], noises.correlated, outcomes.binary, "ours")
WRITTEN = tiny_model(6, (6, 2), [means.groups, means.intercept], noises.scaled, outcomes.ordinal, "hidden")
MODELS = {
    HiddenDraws: [WRITTEN],
    GaussianDraw: [ORDINAL],
    ScoreDraw: [FACTOR],
    CoordinatewiseDraws: [ORDINAL, CHOICE, RELATED],
    SequentialDraws: [RELATED],
    HarmonicMove: [CHOICE, ORDINAL],
    ZigzagMove: [CHOICE, ORDINAL],
    LeapfrogOnSums: [ORDINAL, FACTOR, CHOICE],
    CollapsedLeapfrog: [ORDINAL, HEAVY, SHRUNK, FACTOR],
    IntegratedMetropolis: [CURVE, GROUPS],
}


class Setting(NamedTuple):
    """A forced move at a typical point, with what its twin needs."""

    move: object
    workspace: object
    inputs: np.ndarray
    u: np.ndarray
    stream: SplitMix

    @property
    def dense(self):
        return Dense(self.workspace, self.inputs)

    def run(self, calls, **fields):
        """Return the new u, once the residuals are seen to be true."""
        workspace = self.workspace
        for name, value in fields.items():
            next(call for call in calls if name in call.fields.dtype.names).fields[name] = value
        workspace.run(calls)
        kept = workspace.shared.residuals.copy()
        workspace.run(workspace.renewal)
        np.testing.assert_allclose(kept, workspace.shared.residuals, atol=1e-9)
        return workspace.shared.u[workspace.layout.place]

    def in_order(self):
        return self.move.coordinates[np.argsort(self.workspace.layout.place[self.move.coordinates])]


def settings(kind, builds=None):
    for build in builds or MODELS[kind]:
        model = declared(build)[0]
        reading, start = reading_of(model), start_of(model)
        plan = Plan(reading.structure, [kind])
        sweeper, state, rng = Sweeper(plan, 1, 0.8), None, np.random.default_rng(1)
        point = np.concatenate([start[u.value.name] for u in reading.parameters + reading.block], axis=None)
        for _ in range(10):
            point, state, _ = sweeper.draw(point, state, rng, True)
        workspace = plan.workspace
        workspace.state[reading.structure.parameters.size : workspace.inputs.size] = 0
        move = next(move for move in plan.moves.values() if type(move) is kind)
        inputs, u = workspace.state[: workspace.inputs.size].copy(), workspace.shared.u[workspace.layout.place]
        yield Setting(move, workspace, inputs, u, SplitMix(workspace.shared.stream[0]))


def assert_same(ours, twins):
    np.testing.assert_allclose(ours, twins, atol=1e-7)


def test_every_move_is_tested_here():
    assert set(MODELS) == set(MOVES)


@pytest.mark.parametrize("kind", [GaussianDraw, ScoreDraw])
def test_a_gaussian_draw(kind):
    for s in settings(kind):
        plain_moves.gaussian_draw(s.dense, s.u, s.move.coordinates[s.move._factor.order], -0.6, s.stream)
        assert_same(s.run(s.move.calls, relaxation=-0.6), s.u)


@pytest.mark.parametrize("in_shares", [False, True])
def test_coordinatewise_draws(in_shares, monkeypatch):
    set_limits(monkeypatch, AS_IF_LONG | IN_TILES if in_shares else {})
    for s in settings(CoordinatewiseDraws, [ORDINAL, CORRELATED_CHOICE] if in_shares else None):
        assert (len(s.move._draws) > 1) == in_shares
        order, layout = s.in_order(), s.workspace.layout
        batches = np.split(order, np.flatnonzero(np.diff(layout.batch_of(layout.place[order]))) + 1)
        plain_moves.coordinatewise_draws(s.dense, s.u, batches, 0.3, s.stream)
        assert_same(s.run(s.move.prepare(None, SimpleNamespace(noise=0.3), tune=False)), s.u)


def test_hidden_draws_forget_the_last_ones():
    for s in settings(HiddenDraws):
        plain_moves.fresh_draws(s.dense, s.u, s.in_order(), s.stream)
        s.workspace.shared.u[s.workspace.layout.place[s.move.coordinates]] = 0
        s.workspace.run(s.workspace.renewal)
        assert_same(s.run(s.move.opening_calls()), s.u)


def test_sequential_draws():
    for s in settings(SequentialDraws):
        assert (
            0 < plain_moves.sequential_draws(s.dense, s.u, s.in_order(), 0.3, -0.6, 0.5, s.stream) < s.in_order().size
        )
        assert_same(s.run(s.move.calls, noise=0.3, relaxation=-0.6, clearance=0.5), s.u)


def test_harmonic_hmc():
    for s in settings(HarmonicMove):
        assert plain_moves.harmonic(s.dense, s.u, s.move.coordinates, 1.5, s.stream) > 1
        assert_same(s.run(s.move.calls, time=1.5), s.u)


def test_zigzag():
    for s in settings(ZigzagMove):
        record, size = s.move._records.zigzag, s.move.coordinates.size
        record.momentum[:size] = momentum = np.random.default_rng(0).laplace(size=size)
        record.problem.speeds[:size] = 1
        assert plain_moves.zigzag(s.dense, s.u, s.move.coordinates, momentum, 1.0, s.stream) > 1
        assert_same(s.run(s.move.calls, time=1.0, persistence=1.0), s.u)


@pytest.mark.parametrize("share", [0, np.inf], ids=["residuals computed anew", "residuals follow"])
def test_leapfrog_on_sums(share, monkeypatch):
    set_limits(monkeypatch, {"sweep.moves.parameters.move._FOLLOWING_SHARE": share})
    loadings = 0
    for s in settings(LeapfrogOnSums):
        move, tuning = s.move, s.move.begin()
        tuning.leapfrog.draws = 0  # so the metric stays the identity
        calls = move.prepare(tuning, SweepTuning(2, 1), tune=False)
        theta, u, error = plain_moves.leapfrog_on_sums(s.workspace, move._change, s.inputs, s.u, 0.02, 0.1, s.stream)
        assert_same(s.run(calls, step=0.02, time=0.1), u)
        assert_same(s.workspace.state[: theta.size], theta)
        assert_same(move.finish(tuning, 1, tune=False).leapfrog.error, error)
        assert move.inputs.size
        loadings += move._change.loadings.nnz
    assert loadings


@pytest.mark.parametrize("in_shares", [False, True])
def test_collapsed_leapfrog(in_shares, monkeypatch):
    set_limits(monkeypatch, AS_IF_LONG if in_shares else {})
    for s in settings(CollapsedLeapfrog):
        parts = s.move._parts
        [runner] = parts.runners
        [(table, own)] = [pair for pair in zip(s.workspace.structure.tables, s.move._latents, strict=True) if pair[1]]
        latents = own.entries.columns[np.argsort(own.entries.rows)]
        inputs, u, error = plain_moves.collapsed_leapfrog(s.workspace, runner._places, latents, 0.02, 0.06, s.stream)
        tuning = s.move.begin()
        tuning.runs[0].leapfrog.draws = 0  # so the metric stays the identity
        s.move.prepare(tuning, SweepTuning(2, 1), tune=False)
        ours = s.run(parts.runs + parts.restoring, step=0.02, time=0.06, jitter=0.0)
        fresh = latents if table.is_diagonal else latents[-table.count :]
        assert_same(np.delete(ours, fresh), np.delete(u, fresh))
        assert (abs(ours - u)[fresh] > 1e-6).all()
        assert_same(s.workspace.state[: inputs.size], inputs)
        assert_same(s.move.finish(tuning, 1, tune=False).leapfrog.error, error)


def test_integrated_metropolis():
    verdicts = set()
    for s in settings(IntegratedMetropolis):
        tuning = s.move.begin()
        tuning.root = 1.5 * np.tri(len(tuning.root)) / len(tuning.root)
        for _ in range(12):
            calls = s.move.prepare(tuning, SweepTuning(2, 1), tune=False)
            arguments = s.inputs, s.u, s.move.coordinates, tuning.root, -0.6, s.stream
            verdicts.add(plain_moves.integrated_metropolis(s.workspace, *arguments))
            assert_same(s.run(calls, relaxation=-0.6), s.u)
            assert_same(s.workspace.state[: s.inputs.size], s.inputs)
    assert verdicts == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS, ids=lambda kind: kind.__name__)
def test_a_forced_move_is_exact(kind, monkeypatch):
    force(monkeypatch, kind)
    set_limits(monkeypatch, {"sweep.moves.sequential.move._CLEARANCE": 0.2})  # tiny models are seldom clearer
    verdict = judge(MODELS[kind][0], 4000)
    assert verdict.passed, verdict
