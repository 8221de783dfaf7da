import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from pymc_zigzag.tilting.quadrants import log_quadrant_masses

bounds = st.floats(-3, 2)


@given(h=bounds, k=bounds, correlation=st.floats(-0.5, 0.89), signs=st.tuples(*[st.sampled_from([-1, 1])] * 2))
def test_against_conditioning_on_one_coordinate(h, k, correlation, signs):
    rest = np.sqrt(1 - correlation**2)
    mass = quad(lambda x: norm.pdf(x) * ndtr((correlation * x - k) / rest), h, 12, epsabs=0)[0]
    scales = np.array([0.5, 3.0]) * signs
    ends = np.sort([scales * [h, k], scales * np.inf], axis=0)
    cov = np.array([[1, correlation], [correlation, 1]]) * np.outer(scales, scales)
    assert abs(log_quadrant_masses(cov[None], np.zeros(1, int), ends[:1], ends[1:])[0] - np.log(mass)) < 2e-6


def test_other_boxes_are_left():
    cov = np.array([np.eye(2), [[1, 0.95], [0.95, 1]], np.zeros((2, 2))])
    lower = np.array([[0, 0], [0, 0], [6, 0], [0, 0], [0, 0], [0, -np.inf]])
    upper = np.array([[1, np.inf], [0, np.inf], *[[np.inf, np.inf]] * 4])
    masses = log_quadrant_masses(cov, np.array([0, 0, 0, 1, 2, 0]), lower, upper)
    assert np.isnan(masses[:5]).all() and np.isclose(masses[5], np.log(0.5))
