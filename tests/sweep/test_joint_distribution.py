"""Geweke's (2004) test of each kind of plan: sweeps given the data, in turn with new data, must keep the prior."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse
from checks import assert_mean
from sweeping import reading_of

from pymc_zigzag.sweep.algebra.linear import Linear
from pymc_zigzag.sweep.algebra.recorder import ZERO
from pymc_zigzag.sweep.chain import Sweeper
from pymc_zigzag.sweep.moves.coordinatewise.move import CoordinatewiseDraws
from pymc_zigzag.sweep.moves.gaussian.move import GaussianDraw
from pymc_zigzag.sweep.moves.parameters import move, reparameterisation
from pymc_zigzag.sweep.plan import Plan
from pymc_zigzag.sweep.structure import Bound

pytestmark = pytest.mark.slow
ROUNDS = 5000
FORCED = GaussianDraw, CoordinatewiseDraws, move.LeapfrogOnSums  # the moves of large models
GROUP = np.array([0, 0, 1, 1, 2])


class Kind(NamedTuple):
    """All variables but z are standard normal a priori, once `standardised`. Those in `others` have these shapes."""

    others: dict[str, tuple]
    simulate: Callable  # (rng, values) -> z, and its outcomes
    constrain: Callable  # (the model's constraints, z's coordinates, outcomes) -> constraints
    standardised: Callable = lambda values: values


def positive(z):
    pm.Potential("y", pt.switch(z > 0, 0, -np.inf))


def with_signs(z):
    return z, z.ravel() > 0


def by_sign(constraints, coordinates, signs):
    lower, upper = constraints.lower.fixed.copy(), constraints.upper.fixed.copy()
    lower[coordinates], upper[coordinates] = np.where(signs, 0, -np.inf), np.where(signs, np.inf, 0)
    return constraints._replace(lower=Bound(lower, Linear.join([])), upper=Bound(upper, Linear.join([])))


def correlated():
    b, r = pm.Normal("b", shape=2), pt.tanh(pm.Normal("r") / 2)
    positive(pm.MvNormal("z", b, pt.stack([[1, r], [r, 1]]), shape=(3, 2)))

    def simulate(rng, v):
        r = np.tanh(v["r"] / 2)
        return with_signs(v["b"] + rng.normal(size=(3, 2)) @ [[1, r], [0, np.sqrt(1 - r**2)]])

    return Kind({"b": (2,), "r": ()}, simulate, by_sign)


def non_centred():
    a, s, e = pm.Normal("a"), pm.Normal("s"), pm.Normal("e", shape=3)
    positive(pm.Normal("z", a + pt.exp(s / 2) * e[GROUP]))
    simulate = lambda rng, v: with_signs(rng.normal(v["a"] + np.exp(v["s"] / 2) * v["e"][GROUP]))  # noqa: E731
    return Kind({"a": (), "s": (), "e": (3,)}, simulate, by_sign)


def centred():
    a, s = pm.Normal("a"), pm.Normal("s")
    positive(pm.Normal("z", pm.Normal("e", a, pt.exp(s / 2), shape=3)[GROUP]))
    return Kind(
        {"a": (), "s": (), "e": (3,)},
        lambda rng, v: with_signs(rng.normal(v["e"][GROUP])),
        by_sign,
        lambda v: v | {"e": (v["e"] - v["a"]) / np.exp(v["s"] / 2)},
    )


def factor():
    a, loadings = pm.Normal("a"), pm.Normal("l", shape=4)
    positive(pm.MvNormal("z", a * np.ones(4), pt.outer(loadings, loadings) + np.eye(4), shape=(2, 4)))

    def simulate(rng, v):
        z = rng.normal(v["a"] + rng.normal(size=(2, 1)) * v["l"])
        return with_signs(z[np.lexsort(z.T > 0)])

    return Kind({"a": (), "l": (4,)}, simulate, by_sign)


def ordinal():
    a, c = pm.Normal("a"), pm.Normal("c", shape=2)
    edges = pt.stack([-np.inf, c[0] - 0.5, c[0] - 0.5 + pt.exp(c[1] / 2), np.inf])
    z, y = pm.Normal("z", a, shape=5), np.array([0, 1, 2, 2, 2])
    pm.Potential("y", pt.switch((z > edges[y]) & (z < edges[y + 1]), 0, -np.inf))

    def simulate(rng, v):
        z = np.sort(rng.normal(v["a"], size=5))
        y = np.digitize(z, v["c"][0] - 0.5 + np.array([0, np.exp(v["c"][1] / 2)]))
        return z, y

    def constrain(constraints, coordinates, y):
        """Rows 0, 1 and 2 of the model have the bounds of those outcomes."""
        source = np.arange(constraints.lower.fixed.size)
        source[coordinates] = coordinates[y]

        def copied(bound):
            parts = [(row, bound.moving[bound.moving.rows == old]) for row, old in enumerate(source)]
            return Bound(bound.fixed[source], Linear.join([part.at(rows=part.rows * 0 + row) for row, part in parts]))

        return constraints._replace(lower=copied(constraints.lower), upper=copied(constraints.upper))

    return Kind({"a": (), "c": (2,)}, simulate, constrain)


def choice():
    a, s = pm.Normal("a", shape=3), pm.Normal("s")
    z = pm.Normal("z", a, pt.exp(s * np.array([0, 0, 0.5])), shape=(5, 3))
    pm.Potential("y", pt.switch(z[:, :1] > z[:, 1:], 0, -np.inf))

    def simulate(rng, v):
        z = rng.normal(v["a"], np.exp(v["s"] * np.array([0, 0, 0.5])), (5, 3))
        z = z[np.argsort(z.argmax(1), kind="stable")]
        return z, z.argmax(1)

    def constrain(constraints, coordinates, y):
        unit = np.eye(constraints.lower.fixed.size)[coordinates].reshape(5, 3, -1)
        faces = [unit[i, j] - unit[i, y[i]] for i in range(5) for j in range(3) if j != y[i]]
        return constraints._replace(faces=scipy.sparse.csr_array(np.array(faces)))

    return Kind({"a": (3,), "s": ()}, simulate, constrain)


def successive_conditionals(build, rounds):
    """The standardised variables, by round."""
    with pm.Model() as model:
        kind = build()
    reading = reading_of(model)
    structure = reading.structure
    [latents] = (group.coordinates for group in structure.groups if group.name == "z")
    order = [unknown.name for unknown in reading.parameters + reading.block]
    rng, chains, rows = np.random.default_rng(1), {}, []
    values = {name: rng.normal(size=shape) for name, shape in kind.others.items()}
    for _ in range(rounds):
        values["z"], outcomes = kind.simulate(rng, values)
        flat = np.concatenate([values[name] for name in order], axis=None)
        if (key := outcomes.tobytes()) not in chains:
            constraints = kind.constrain(structure.constraints, latents, outcomes)
            sweeper = Sweeper(Plan(dataclasses.replace(structure, constraints=constraints), FORCED), 1, 0.8)
            chains[key] = sweeper, sweeper.draw(flat, None, rng, False)[1]
        sweeper, state = chains[key]
        parts = np.split(sweeper.draw(flat, state, rng, False)[0], np.cumsum([np.size(values[n]) for n in order]))
        values = {name: part.reshape(np.shape(values[name])) for name, part in zip(order, parts, strict=False)}
        rows.append(np.concatenate([kind.standardised(values)[name] for name in kind.others], axis=None))
    return np.array(rows)[None]


def assert_prior(draws):
    assert_mean(draws, 0)
    assert_mean(draws**2, 1)


KINDS = [correlated, non_centred, centred, factor, ordinal, choice]


@pytest.mark.parametrize("build", KINDS)
def test_a_plan_keeps_the_joint_distribution(build):
    assert_prior(successive_conditionals(build, ROUNDS))


@pytest.mark.parametrize("build", KINDS)
def test_that_test_fails_without_the_jacobian(build, monkeypatch):
    """Half of it is dropped, since without any a stretch has no proper distribution."""

    def halved(structure, *arguments):
        found = reparameterisation.reparameterise(structure, *arguments)
        assert found.log_jacobian != ZERO or build is ordinal
        return found._replace(log_jacobian=int(structure.recorder.scale(found.log_jacobian, 0.5)))

    monkeypatch.setattr(move, "reparameterise", halved)
    draws = successive_conditionals(build, ROUNDS // 3)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(np.dstack([draws, draws**2]), np.repeat([0, 1], draws.shape[-1]), min_ess=5)
