"""The rules for many boxes at once, against one-dimensional quadrature and against the rule for one box."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from one_factor import log_box, one_factor_cov

from pymc_zigzag.jit.tails import FAR
from pymc_zigzag.tilting.few_factors import fit_factors, log_masses_by_factors
from pymc_zigzag.tilting.many_boxes import Boxes, ManyBoxes
from pymc_zigzag.tilting.masses import PILOTS, Masses
from pymc_zigzag.tilting.rectangle import log_box_mass


def cells(rng, cov, count, cuts=(0.0,)):
    """The centred boxes of outcomes that were drawn from the model."""
    mean = 0.7 * rng.normal(size=(count, len(cov)))
    edges = np.array([-FAR, *cuts, FAR])
    codes = np.searchsorted(edges, mean + rng.multivariate_normal(np.zeros(len(cov)), cov, count))
    return edges[codes - 1] - mean, edges[codes] - mean


def together(cov, lower, upper, points):
    count = len(lower)
    return ManyBoxes(*lower.shape)(Boxes(cov[None], np.zeros(count, int), lower, upper), np.full(count, points))


def one_by_one(cov, lower, upper, points=2**13):
    return log_box_mass(np.broadcast_to(cov, (len(lower), *cov.shape)), lower, upper, np.full(len(lower), points))


@given(st.integers(1, 12), st.sampled_from([0.5, 3]), st.integers(0, 1000))
def test_boxes_of_any_kind_are_right_or_else_left(size, spread, seed):
    rng = np.random.default_rng(seed)
    loadings, lower = rng.uniform(-0.9, 0.9, size), spread * rng.normal(size=(19, size))
    upper = lower + rng.choice([0, 1e-6, 1, FAR], lower.shape, p=[0.2, 0.02, 0.3, 0.48])
    lower[rng.random(lower.shape) < 0.3] = -FAR
    found = together(one_factor_cov(loadings), lower, upper, 4096)
    done = ~np.isnan(found)
    assert spread > 1 or done.mean() > 0.4
    np.testing.assert_allclose(found[done], one_by_one(one_factor_cov(loadings), lower, upper)[done], atol=2e-3)


@pytest.mark.parametrize(("size", "stated"), [(1, 1e-11), (2, 1e-5), (4, 0.002), (10, 0.005)])
def test_the_stated_error_at_the_fewest_points(size, stated):
    rng = np.random.default_rng(size)
    loadings = rng.uniform(-0.85, 0.85, size)
    lower, upper = cells(rng, one_factor_cov(loadings), 40)
    exact = [log_box(loadings, *np.nan_to_num(box).clip(-1e3, 1e3)) for box in zip(lower, upper, strict=True)]
    assert np.sqrt(np.mean((together(one_factor_cov(loadings), lower, upper, 64) - exact) ** 2)) < stated


@pytest.mark.parametrize(("size", "rank", "cuts"), [(7, 1, [0.0]), (20, 1, [-0.5, 0.5]), (14, 2, [1.5])])
def test_quadrature_over_few_factors(size, rank, cuts):
    rng = np.random.default_rng(size)
    loadings = 0.7 * rng.normal(size=(size, rank))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.6, 2, size))
    lower, upper = cells(rng, cov, 12, cuts)
    factors = fit_factors(cov)
    assert len(factors.loadings) == rank
    np.testing.assert_allclose(log_masses_by_factors(factors, lower, upper), one_by_one(cov, lower, upper), atol=1e-3)
    cov[0, 1] = cov[1, 0] = cov[0, 1] + 1e-5
    assert fit_factors(cov) is None


@pytest.mark.parametrize(("spread", "is_taken"), [(0.02, True), (1.0, False)])
def test_fewer_points_serve_only_a_narrow_posterior(spread, is_taken):
    rng = np.random.default_rng(0)
    cov = 0.6 ** abs(np.subtract.outer(range(5), range(5)))
    lower, upper = cells(rng, cov, 160)
    shifts = spread * rng.normal(size=(PILOTS + 3, 1, 5))
    *pilots, a, b, c = (Boxes(cov[None], np.zeros(160, int), lower + shift, upper + shift) for shift in shifts)
    masses = Masses(budget=1, pilots=pilots)
    assert (masses._batch.shortcut is not None) == is_taken
    errors = [masses(boxes) - one_by_one(cov, boxes.lower, boxes.upper, 1024) for boxes in (a, b, c)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.003


def test_rows_that_were_equal_by_chance_are_told_apart_later():
    equal = Boxes(np.ones((1, 1, 1)), np.zeros(2, int), np.zeros((2, 1)), np.full((2, 1), np.inf))
    masses = Masses(budget=1, pilots=[equal])
    np.testing.assert_allclose(masses(equal), np.log(0.5))
    apart = masses(equal._replace(lower=np.array([[0.0], [-40]])))
    np.testing.assert_allclose(apart, [np.log(0.5), 0], atol=1e-11)
