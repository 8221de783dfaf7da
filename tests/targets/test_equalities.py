"""A_eq x = b_eq against rejection sampling from the conditional Gaussian."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from checks import assert_mean, assert_moments
from hypothesis import given
from hypothesis import strategies as st

import pymc_zigzag as zz
from pymc_zigzag.chains.runner import METHOD_NAMES

MEAN = np.array([0.5, -0.3, 0.2, 0.0])
COV = 0.4 ** abs(np.subtract.outer(range(4), range(4))) * np.outer([1, 0.5, 2, 1], [1, 0.5, 2, 1])


def conditional(mean, cov, A_eq, b_eq):
    """Draws given the equalities alone, by Matheron's rule."""
    A_eq = np.atleast_2d(A_eq)
    x = np.random.default_rng(0).multivariate_normal(np.ravel(mean), cov, 400_000)
    return x + (b_eq - x @ A_eq.T) @ np.linalg.pinv(A_eq @ cov @ A_eq.T, rcond=1e-10) @ A_eq @ cov


def draws_of(target, method="tilting", draws=3000):
    x = zz.sample(target, draws, method, random_seed=1, progressbar=False).posterior["x"].to_numpy()
    assert x.shape[2:] == target.shape
    return x.reshape(2, draws, -1)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_weights_that_sum_to_one(method):
    A_eq = [[1, 1, 1, 1], [0.1, 0.1, 0.1, 0.1]]
    target = zz.TruncatedGaussian(MEAN, cov=COV / 20, lower=0, A=[1, 0, -1, 0], b=0.3, A_eq=A_eq, b_eq=[1, 0.1])
    x = draws_of(target, method)
    wanted = conditional(MEAN, COV / 20, A_eq[0], 1)
    assert (x >= 0).all()
    np.testing.assert_allclose(x.sum(-1), 1, rtol=1e-14)
    assert_moments(x, wanted[(wanted > 0).all(1) & (wanted[:, 0] - wanted[:, 2] < 0.3)])


@pytest.mark.parametrize("method", ["nuts", "tilting"])
@pytest.mark.parametrize("layout", ["within rows", "across rows", "kronecker", "sparse"])
def test_every_layout(layout, method):
    left = np.array([[1, 0.5], [0.5, 1]]) if layout == "kronecker" else np.eye(2)
    A_eq = np.kron(np.eye(2), [1, 2, 0, -1]) if layout == "within rows" else np.array([[1, 0, 0, 1, 0, -2, 1, 0]])
    mean = np.stack([MEAN, -MEAN])
    matrix = {"cov": zz.Kronecker(left, COV) if layout == "kronecker" else COV}
    if layout == "sparse":
        matrix = {"precision": scipy.sparse.csr_array(np.kron(left, np.linalg.inv(COV)))}
    target = zz.TruncatedGaussian(mean, **matrix, lower=-0.8, A_eq=scipy.sparse.csr_array(A_eq), b_eq=0.5)
    wanted = conditional(mean, np.kron(left, COV), A_eq, 0.5)
    assert_moments(draws_of(target, method), wanted[(wanted > -0.8).all(1)])


def test_a_rising_curve_through_a_point_on_its_bound():
    through = {"A_eq": [[0.3, 0, 0, 0], [0, 0, 0.7, 0]], "b_eq": [0.03, 0.7]}
    x = draws_of(zz.TruncatedGaussian(MEAN, cov=COV, lower=0.1, A=-np.diff(np.eye(4), axis=0), b=0, **through))
    wanted = conditional(MEAN, COV, **through)
    np.testing.assert_allclose(x[..., [0, 2]], np.broadcast_to([0.1, 1], (2, 3000, 2)), rtol=1e-15)
    assert_moments(x[..., 1::2], wanted[(np.diff(wanted) > 0).all(1), 1::2])


def test_an_equality_closes_a_singular_precision():
    steps = np.diff(np.eye(5), axis=0)
    target = zz.TruncatedGaussian(np.zeros(5), steps.T @ steps, A_eq=np.ones(5), b_eq=0)
    assert_mean(draws_of(target) ** 2, np.linalg.pinv(steps.T @ steps).diagonal())


def test_a_single_point_is_left():
    target = zz.TruncatedGaussian([0, 0], np.eye(2), A_eq=[[1, 1], [1, -1]], b_eq=[3, 1])
    for method in ("nuts", "tilting"):
        np.testing.assert_array_equal(draws_of(target, method, 3), np.broadcast_to([2, 1], (2, 3, 2)))


@pytest.mark.parametrize(
    ("stated", "implied"),
    [
        ({"lower": [0, 0, -1, -1], "A_eq": [1, 2, 0, 0], "b_eq": 0}, ([[1, 0, 0, 0], [0, 1, 0, 0]], [0, 0])),
        # 0.1 + 0.2 is not 0.3 in floating point, and nor is 0.1 + 0.7 0.8: one errs up, and the other down.
        ({"upper": [0.1, 0.2, 1, 1], "A_eq": [1, 1, 0, 0], "b_eq": 0.3}, (np.eye(4)[:2], [0.1, 0.2])),
        ({"upper": [0.1, 0.7, 1, 1], "A_eq": [1, 1, 0, 0], "b_eq": 0.8}, (np.eye(4)[:2], [0.1, 0.7])),
        ({"A": -np.diff(np.eye(4), axis=0), "b": 0, "A_eq": np.eye(4)[[0, 2]], "b_eq": 0.4}, (np.eye(4)[:3], 0.4)),
        ({"A": -np.diff(np.eye(4), axis=0), "b": 0, "A_eq": [1, 0, -1, 0], "b_eq": 0}, (np.diff(np.eye(4)[:3].T).T, 0)),
    ],
)
def test_what_equalities_pin_is_held(stated, implied):
    target = zz.TruncatedGaussian(MEAN, cov=COV, **stated)
    x = draws_of(target)
    wanted = conditional(MEAN, COV, *implied)
    inside = (
        (wanted > np.add(stated.get("lower", -np.inf), -1e-9)) & (wanted < np.add(stated.get("upper", np.inf), 1e-9))
    ).all(1)
    inside &= (wanted @ np.transpose(stated.get("A", np.zeros((0, 4)))) < 1e-9).all(1)
    moving = wanted.std(0) > 1e-9
    np.testing.assert_allclose(x @ np.transpose(implied[0]) - implied[1], 0, atol=1e-14)
    assert_moments(x[..., moving], wanted[inside][:, moving])
    assert target.log_probability(1)[0] == pytest.approx(np.log(inside.mean()), abs=0.01)


@given(st.integers(0, 1000))
@pytest.mark.slow
def test_many_shut_rows_among_open_ones_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, (30, 3))
    lower, weights = rng.normal(size=(30, 3)), rng.uniform(0.5, 2, (30, 3))
    room = rng.choice([0, 1e-5, 1], 30)
    A_eq = scipy.linalg.block_diag(*(weights / units))
    b_eq = (weights * lower).sum(1) + room
    target = zz.TruncatedGaussian(
        0 * units, cov=np.eye(3) * units[:, None] ** 2, lower=lower * units, A_eq=A_eq, b_eq=b_eq
    )
    gaps = draws_of(target, "gibbs", 5).reshape(-1, 30, 3) / units - lower
    assert abs(gaps[:, room == 0]).max() < 1e-12
    assert (gaps[:, room > 0].std(0) > 1e-3 * room[room > 0, None]).all()


@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 1000))
def test_redundant_rows_and_units_change_nothing(rank, repeats, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rank, 6))
    point = rng.normal(size=6)
    units = 10 ** rng.uniform(-6, 6, 6)
    mixed = rng.normal(size=(rank + repeats, rank)) @ rows * 10 ** rng.uniform(-6, 6, (rank + repeats, 1))
    target = zz.TruncatedGaussian(np.zeros(6), cov=np.diag(units**2), A_eq=mixed / units, b_eq=mixed @ point)
    x = draws_of(target, draws=500) / units
    np.testing.assert_allclose((x - point) @ rows.T, 0, atol=1e-9)
    projection = np.linalg.pinv(rows) @ rows
    assert_mean(((x - projection @ point) ** 2).sum(-1), 6 - rank)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"A_eq": [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [2, 2, 0, 0]], "b_eq": 1}, r"inconsistent.*rows \[0, 3\]"),
        ({"A_eq": [[1, 1, 0, 0], [0, 0, 0, 0]], "b_eq": 1}, r"inconsistent.*rows \[1\]"),
        ({"A_eq": [1, 0, 0, 0], "b_eq": 1, "lower": 0, "upper": [0, 1, 1, 1]}, r"rows \[0\].*coordinates \[0\] held"),
        ({"A_eq": [1, 1, 0, 0], "b_eq": -1, "lower": 0}, r"equalities.*bounds of coordinates \[0, 1\]"),
        ({"A_eq": [1, 1, 0, 0], "b_eq": -1e-9, "lower": 0}, r"equalities.*bounds of coordinates \[0, 1\]"),
        ({"A_eq": [[1, 1, 0, 0], [0, 0, 1, 1]], "b_eq": [0, -1], "lower": 0}, r"bounds of coordinates \[2, 3\]"),
        ({"A_eq": [0, 0, 1, 0], "b_eq": 2, "upper": 1}, r"equalities.*bounds of coordinates \[2\]"),
        ({"A_eq": [1, 1, 0, 0], "b_eq": 1, "A": [[0, 0, 1, 0], [1, 1, 0, 0]], "b": 0}, r"inequalities \[1\]"),
        ({"A_eq": [1, 1, 1, 1]}, "both `A_eq` and `b_eq`"),
        ({"A_eq": [1, 1], "b_eq": 1}, "`A_eq` has shape"),
        ({"A_eq": [1, 1, 1, 1], "b_eq": np.inf}, "`b_eq` holds an infinite"),
    ],
)
def test_errors_name_the_users_own_rows(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        zz.TruncatedGaussian(MEAN, cov=COV, **arguments)


@pytest.mark.parametrize("function", [zz.hamiltonian_zigzag, zz.record_trajectory])
def test_trajectories_refuse_equalities(function):
    target = zz.TruncatedGaussian(MEAN, cov=COV, A_eq=np.ones(4), b_eq=1)
    with pytest.raises(ValueError, match="`A_eq`"):
        function(target, np.full(4, 0.25), np.ones(4), 1.0)
