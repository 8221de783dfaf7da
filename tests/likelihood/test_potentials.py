"""One potential over several latents, against the normal distribution function."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import log_ndtr
from traces import log_likelihood

import pymc_zigzag as zz

YES, NO = log_ndtr([0.4, -0.4])

pytestmark = pytest.mark.usefixtures("interpreted")


def wall(condition):
    return pt.switch(condition, 0, -np.inf)


def likelihood_of(potential, shape):
    with pm.Model() as model:
        m = pm.Normal("m")
        pm.Potential("y", potential(pm.Normal("a", m, shape=3), pm.Normal("b", m, shape=shape)))
    return log_likelihood(model, m=0.4)["y"]


@pytest.mark.parametrize(
    ("potential", "shape", "expected"),
    [
        (lambda a, b: wall((a > 0).all() & (b < 0).all()), 3, [YES] * 3 + [NO] * 3),
        (lambda a, b: wall(b < 0).sum() + wall(a > 0).sum(), (2, 2), [YES] * 3 + [2 * NO] * 2),
        (lambda a, b: wall((a > 0).all() & (b < 0)), (), [YES] * 3 + [NO]),
        (lambda a, b: wall((a[1:] > 0).all() & (b < 0).all() & (a[:1] < 0).all()), 2, [NO, YES, YES, NO, NO]),
    ],
)
def test_the_rows_of_each_variable_come_in_turn(potential, shape, expected):
    np.testing.assert_allclose(likelihood_of(potential, shape), expected)


@pytest.mark.slow
def test_variables_that_it_ties_together_are_refused():
    with pytest.raises(zz.UnsupportedModelError, match="depend on each other"):
        likelihood_of(lambda a, b: wall(a.sum() > b.sum()), 2)
