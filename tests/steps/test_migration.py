"""States that earlier releases pickled still load, and their chains go on as they did there.

For each step, a file holds its pickled `sampling_state` after 45 tuning draws of the model below, the point that the
chain had reached, and the point that the release drew next.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values

import pymc_zigzag as zz
from pymc_zigzag.steps.migration import migrate

pytestmark = pytest.mark.usefixtures("interpreted")

RELEASED = {
    (layout, name): stored
    for layout in (1, 2)
    for name, stored in pickle.loads(Path(__file__).with_name(f"states_of_format_{layout}.pickle").read_bytes()).items()
}


def build(name):
    with pm.Model():
        if name == "thin":  # it has a whitening
            x = pm.MvNormal("x", np.zeros(2), cov=np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]]), initval=np.ones(2))
            pm.Potential("c", pm.math.switch(x > 0, 0, -np.inf))
            return zz.ZigzagHMC()
        if name == "ordered":  # it has a joint move
            pm.Normal(
                "x", 0, pm.LogNormal("s"), shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2]
            )
            return zz.ZigzagGibbs()
        if name in ("MidpointZigzag", "DiscreteZigzag"):
            pm.HalfStudentT("x", nu=5, shape=2)
            pm.Poisson("n", 20, shape=2)
        else:
            answers = np.random.default_rng(0).multivariate_normal([0.8, 0.8], [[1, 0.5], [0.5, 1]], 5) > 0
            rho = pm.Uniform("rho", -1, 1)
            zz.MultivariateProbit("y", pm.Normal("m"), cov=rho + (1 - rho) * np.eye(2), observed=answers)
        return getattr(zz, name)()


@pytest.mark.parametrize(("layout", "name"), RELEASED)
def test_a_released_state_goes_on_sampling(layout, name):
    stored, point, expected = RELEASED[layout, name]
    step = build(name)
    step.sampling_state = pickle.loads(stored)
    loaded = step.sampling_state
    point = step.step(point)[0]
    for variable, value in expected.items():
        np.testing.assert_allclose(point[variable], value, rtol=1e-5)

    for i in range(40):  # past the end of a window, and of tuning
        step.tune = i < 30
        point = step.step(point)[0]
    assert all(np.isfinite(value).all() for value in point.values())

    # PyMC copies, pickles and compares states.
    now = step.sampling_state
    assert equal_dataclass_values(now, pickle.loads(pickle.dumps(copy.deepcopy(now))))
    assert not equal_dataclass_values(now.memory, loaded.memory)


@pytest.mark.parametrize("memory", [{}, {"0": {}}, {"split": {}}])
def test_a_state_from_before_the_first_draw(memory):
    states = migrate(memory, 1)
    assert states.keys() == memory.keys() and all(state == type(state)() for state in states.values())
