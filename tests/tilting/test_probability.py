"""`TruncatedGaussian.log_probability` against closed forms and quadrature."""

import numpy as np
import pytest
from checks import LIMIT
from hypothesis import given
from hypothesis import strategies as st
from one_factor import log_box, one_factor_cov
from scipy import special

import pymc_zigzag as zz


def orthant(size, rows=()):
    target = zz.TruncatedGaussian(np.zeros((*rows, size)), cov=0.5 + 0.5 * np.eye(size), lower=0)
    return target, -np.prod(rows) * np.log(size + 1)


def walk(size):
    """A random walk stays positive with Sparre Andersen's probability."""
    steps = np.arange(1, size + 1)
    target = zz.TruncatedGaussian(np.zeros(size), cov=np.minimum.outer(steps, steps), lower=0)
    return target, np.log(special.binom(2 * size, size)) - size * np.log(4)


def ordered(size, lower=-np.inf, upper=np.inf):
    rises = -np.diff(np.eye(size), axis=0)
    target = zz.TruncatedGaussian(np.zeros(size), cov=np.eye(size), lower=lower, upper=upper, A=rises, b=0)
    return target, size * np.log(special.ndtr(upper) - special.ndtr(lower)) - special.gammaln(size + 1)


def simplex(size):
    """So wide a Gaussian is flat on it."""
    target = zz.TruncatedGaussian(np.zeros(size), cov=1e6 * np.eye(size), lower=0, A=np.ones(size), b=1)
    return target, -special.gammaln(size + 1) - size / 2 * np.log(2e6 * np.pi)


def far(size, distance):
    loadings = np.full(size, 0.9)
    target = zz.TruncatedGaussian(np.zeros(size), cov=one_factor_cov(loadings), lower=distance)
    return target, log_box(loadings, distance, np.inf)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        (orthant, [200]),
        (orthant, [4, (500,)]),
        (walk, [300]),
        (ordered, [100]),
        (ordered, [8, 0, 1]),
        (simplex, [8]),
        (far, [50, 40]),
    ],
)
def test_closed_forms(case, arguments):
    target, exact = case(*arguments)
    estimate, error = target.log_probability(random_seed=1, tolerance=3e-3)
    assert 0 < error <= 3e-3
    assert abs(estimate - exact) < LIMIT * error


@pytest.mark.parametrize(("case", "size"), [(orthant, 2), (orthant, 10), (simplex, 3)])
def test_the_standard_error_is_the_size_of_the_errors(case, size):
    target, exact = case(size)
    estimates, errors = np.transpose([target.log_probability(seed, tolerance=5e-3) for seed in range(100)])
    scores = (estimates - exact) / errors
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.3
    assert abs(scores).max() < LIMIT


def box(loadings, lower, upper=np.inf):
    loadings = np.array(loadings)
    target = zz.TruncatedGaussian(0 * loadings, cov=one_factor_cov(loadings), lower=lower, upper=upper)
    return target, log_box(loadings, np.array(lower), upper)


@pytest.mark.parametrize(
    ("arguments", "largest_error"),
    [
        (([0.95] * 10, -4), 3e-4),
        (([0.95] * 10, -5), 4e-6),  # no more than the chance of breaking a bound
        (([0.995] * 2, -3.5), 3e-4),
        (([0.98, -0.98] * 3, -4, 4), 3e-4),
        (([0.05] + [0.98] * 8, [1] + [-3.7] * 8), 3e-4),  # not nearly certain, but for one coordinate
    ],
)
def test_the_error_covers_walls_that_hardly_a_point_meets(arguments, largest_error):
    target, exact = box(*arguments)
    estimates, errors = np.transpose([target.log_probability(seed) for seed in range(30)])
    assert (abs(estimates - exact) < 3 * errors).all()
    assert np.median(errors) < largest_error


@given(st.integers(1, 12), st.sampled_from([1, 5]), st.integers(0, 1000))
def test_boxes_in_any_units(size, spread, seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(-0.95, 0.95, size)
    lower = spread * rng.normal(size=size)
    upper = lower + rng.choice([1e-4, 1, np.inf], size)
    lower[rng.random(size) < 0.3] = -np.inf
    units = 10 ** rng.uniform(-6, 6, size)
    cov = one_factor_cov(loadings) * np.outer(units, units)
    target = zz.TruncatedGaussian(units, cov=cov, lower=(lower + 1) * units, upper=(upper + 1) * units)
    estimate, error = target.log_probability(seed)
    assert abs(estimate - log_box(loadings, lower, upper)) <= LIMIT * error + 1e-8


def test_independent_coordinates_need_no_sampling():
    lower = np.array([-3, 0, 2, 1000])
    estimate, error = zz.TruncatedGaussian(np.zeros(4), np.eye(4), lower=lower).log_probability()
    assert abs(estimate - special.log_ndtr(-lower).sum()) < error < 1e-8
    assert zz.TruncatedGaussian([0, 0], np.eye(2)).log_probability() == (0, 0)


def test_it_is_conditional_on_equalities_and_held_coordinates():
    cov = [[1, 0.6], [0.6, 1]]
    held = zz.TruncatedGaussian([0, 0], cov=cov, lower=[2, 0], upper=[2, np.inf])
    equal = zz.TruncatedGaussian([0, 0], cov=cov, lower=0, A_eq=[3, 0], b_eq=6)
    for target in (held, equal):
        assert target.log_probability()[0] == pytest.approx(special.log_ndtr(1.2 / 0.8))


def test_a_seed_fixes_the_estimate():
    target, _ = orthant(5)
    assert target.log_probability(1) == target.log_probability(1) != target.log_probability(2)


def test_refusals():
    with pytest.raises(ValueError, match="singular"):
        zz.TruncatedGaussian([0, 0], np.ones((2, 2)), lower=0, upper=1).log_probability()
    with pytest.raises(ValueError, match="`tolerance`"):
        orthant(2)[0].log_probability(tolerance=0)
    A = np.random.default_rng(0).normal(size=(300, 30))
    with pytest.raises(ValueError, match="too few to judge the error"):
        zz.TruncatedGaussian(np.zeros(30), np.eye(30), A=A, b=0.5).log_probability(1)
