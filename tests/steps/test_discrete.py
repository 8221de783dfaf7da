"""DiscreteZigzag against enumeration, and its dynamics against the paper's rule."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from chains import chain
from checks import assert_mean, draw
from scipy import stats
from scipy.special import softmax

import pymc_zigzag as zz


def assert_frequencies(draws, states, probabilities):
    assert np.isin(draws, states).all()
    common = probabilities > 0.01
    assert_mean(draws[..., None] == states[common], probabilities[common])


@pytest.fixture(scope="module")
def table():
    """Two entries with a joint density that the tests set."""
    with pm.Model() as model:
        x = pm.DiscreteUniform("x", 1, 6, shape=2)
        pm.Potential("table", pm.Data("log_weights", np.zeros((6, 6)))[x[0] - 1, x[1] - 1])
    return model


PAPER = {"precondition": False, "time": 2}
RUGGED = np.random.default_rng(0).normal(size=(6, 6))
GAPS = np.where((np.arange(6) % 2 == 0) & (np.arange(6) != 2)[:, None], RUGGED, -np.inf)


@pytest.mark.parametrize(
    ("log_weights", "options"),
    [
        (RUGGED, PAPER | {"refresh": 1, "flip": 0.2}),
        (RUGGED, PAPER | {"cyclic": True}),
        (0 * RUGGED, PAPER | {"cyclic": True, "flip": 0}),
        (0 * RUGGED, PAPER | {"time": 12}),  # exactly there and back
        (GAPS, {}),  # the start has no density
    ],
)
@pytest.mark.slow
def test_joint_frequencies(table, log_weights, options):
    table.set_data("log_weights", log_weights)
    x = chain(zz.DiscreteZigzag(model=table, **options), {"x": np.array([3, 4])}, 4000, tune=100)["x"]
    assert_frequencies(6 * (x[..., 0] - 1) + x[..., 1] - 1, np.arange(36), softmax(log_weights.ravel()))


@pytest.mark.parametrize("cyclic", [False, True])
def test_inertia_carries_it_across_a_flat_range(table, cyclic):
    table.set_data("log_weights", np.zeros((6, 6)))
    step = zz.DiscreteZigzag(model=table, cyclic=cyclic, time=60, flip=0, precondition=False)
    # Each entry turns at an end once in six steps, and a cycle has no ends.
    assert step.step({"x": np.array([3, 4])})[1][0]["zigzag_events"] == (0 if cyclic else 20)


def test_inertia_is_spent_on_a_slope(table):
    """With U = x, an inertia drawn from Exp(1) carries an entry k steps up with probability exp(-k)."""
    table.set_data("log_weights", -np.arange(6.0)[:, None] + np.zeros(6))
    step = zz.DiscreteZigzag(model=table, time=3, flip=0, precondition=False, rng=0)
    step.step({"x": np.array([1, 1])})
    ends = []
    for _ in range(4000):
        step.memory["density"].directions[:] = 1
        ends.append(step.step({"x": np.array([1, 1])})[0]["x"][0])
    assert_mean(np.reshape(ends, (2, -1)) == 5, np.exp(-4) / 2)


@pytest.mark.slow
def test_half_lines_wide_and_far_from_the_start():
    rates = np.array([0.5, 40, 1e7])
    with pm.Model():
        pm.Poisson("n", rates)
        n = chain(zz.DiscreteZigzag(), {"n": np.array([-3, 0, 0])}, 1000, tune=400)["n"]
    assert n.dtype == np.int64
    assert_mean(n, rates, min_ess=500)
    assert_mean((n - rates) ** 2, rates, min_ess=300)


@pytest.mark.slow
def test_beside_another_step():
    """A mixture whose labels index its means; `shift` has two values, so all can be enumerated."""
    means, y = np.array([-1.0, 0.0, 2.0]), np.array([0.3, 1.5])
    with pm.Model():
        label, shift = pm.Categorical("label", [0.5, 0.2, 0.3], shape=2), pm.Bernoulli("shift", 0.5)
        pm.Normal("y", pt.as_tensor(means)[label] + shift, observed=y)
        result = draw(1000, step=[zz.DiscreteZigzag([label]), zz.DiscreteZigzag([shift])])
    each = np.array([0.5, 0.2, 0.3]) * stats.norm.pdf(y[:, None], means + np.arange(2)[:, None, None])
    joint = each[:, 0, :, None] * each[:, 1, None, :]
    found = result.posterior["label"].to_numpy() @ [3, 1] + 9 * result.posterior["shift"].to_numpy()
    assert_frequencies(found, np.arange(18), joint.ravel() / joint.sum())
    assert (result.sample_stats["zigzag_evaluations"] > 0).all()


def test_refusals(table):
    with pm.Model():
        real = pm.Normal("real")
        with pytest.raises(zz.UnsupportedModelError, match="no integer variable"):
            zz.DiscreteZigzag()
        with pytest.raises(zz.UnsupportedModelError, match=r"real.*not an integer"):
            zz.DiscreteZigzag([real])
        with pytest.raises(zz.UnsupportedModelError, match=r"counts.*fixed sum"):
            zz.DiscreteZigzag([pm.Multinomial("counts", 5, [0.5, 0.5])])
        with pytest.raises(zz.UnsupportedModelError, match=r"n.*fixed range"):
            zz.DiscreteZigzag([pm.Poisson("n", 3)], cyclic=True)
    for bad in ({"time": 0}, {"time": 1.5}, {"refresh": 0}, {"flip": 2}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            zz.DiscreteZigzag(model=table, **bad)
    table.set_data("log_weights", np.full((6, 6), -np.inf))
    with pytest.raises(zz.UnsupportedModelError, match="initvals"):
        zz.DiscreteZigzag(model=table).step({"x": np.array([1, 1])})
