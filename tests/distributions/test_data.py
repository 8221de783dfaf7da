"""The forms of data that the model parts take, and the errors that they give for the rest."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pymc_zigzag as zz
from pymc_zigzag.distributions.symbolic import present_value

NAN = np.nan
COV = np.array([[1.0, 0.5], [0.5, 1.0]])
COMPLETE, GAPPY = [[0, 1], [1, 1], [1, 0]], [[0, 1], [NAN, 1], [1, 0]]
Y = np.array(COMPLETE)

pytestmark = pytest.mark.usefixtures("interpreted")


def recorded(build):
    with pm.Model(coords={"mode": ["car", "bus", "rail"]}) as model:
        return present_value(model.rvs_to_values[build()])


def probit(observed=Y, mu=0.0, cov=COV, **options):
    return zz.MultivariateProbit("y", mu, cov, observed=observed, **options)


def censored(observed=Y, **options):
    return zz.CensoredMvNormal("y", 0.0, COV, observed=observed, **options)


def choice(observed, **options):
    return zz.Choice("y", pm.Normal("u", shape=(3, 3), **options), observed=observed)


def truncated(mu=0.0, cov=COV, **options):
    return zz.TruncatedMvNormal("x", mu, cov, **options)


def ranked(*answers, categories=("no", "yes")):
    return pd.Categorical(answers, categories, ordered=True)


@pytest.mark.parametrize(
    ("observed", "expected"),
    [
        (COMPLETE, COMPLETE),
        (Y == 1, COMPLETE),
        (Y.astype("uint8"), COMPLETE),
        (Y.astype("float32"), COMPLETE),
        (pd.DataFrame({"a": [False, True, True], "b": [1.0, 1.0, 0.0]}), COMPLETE),
        (pd.DataFrame(COMPLETE).astype("category"), COMPLETE),
        (GAPPY, GAPPY),
        ([[False, 1], [None, True], [1.0, 0]], GAPPY),
        (np.ma.masked_equal([[0, 1], [9, 1], [1, 0]], 9), GAPPY),
        (pd.DataFrame(GAPPY).astype("Int64"), GAPPY),
        (pd.DataFrame(GAPPY).astype("boolean"), GAPPY),
        (pd.DataFrame({"a": ranked("no", None, "yes"), "b": ranked("a", "a", "b", categories=["b", "a"])}), GAPPY),
    ],
)
def test_forms_of_answers(observed, expected):
    np.testing.assert_array_equal(recorded(lambda: probit(observed)), expected)


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_answers_in_a_data_container(dtype):
    np.testing.assert_array_equal(recorded(lambda: probit(pm.Data("answers", Y.astype(dtype)))), Y)


@pytest.mark.parametrize(
    "observed",
    [[2, 0, None], ["rail", "car", None], pd.Series(["rail", "car", pd.NA]), pd.Categorical(["rail", "car", None])],
)
def test_choices_go_by_the_coordinates_not_by_the_alphabet(observed):
    np.testing.assert_array_equal(recorded(lambda: choice(observed, dims=("trip", "mode"))), [2, 0, NAN])


@pytest.mark.slow
@settings(max_examples=8)
@given(arrays(float, (3, 2), elements=st.sampled_from([0, 1, 2, NAN])))
def test_data_are_copied_and_the_start_is_inside_their_cells(answers):
    before = answers.copy()
    with pm.Model() as model:
        probit(answers, mu=[5.0, -5.0], cutpoints=[-1, 1])
    answers[:] = 7
    np.testing.assert_array_equal(present_value(model.rvs_to_values[model["y"]]), before)
    start, edges, seen = model.initial_point()["y_latent"], np.array([-np.inf, -1, 1, np.inf]), ~np.isnan(before)
    codes = before[seen].astype(int)
    assert (edges[codes] <= start[seen]).all() and (start[seen] <= edges[codes + 1]).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: probit(Y + 1), r"'y'.* holds 2 at \[0, 1\].*coded 0 to 1"),
        (lambda: probit(pm.Data("answers", Y + 1)), "holds 2"),
        (lambda: probit(2 * Y - 1), "holds -1"),
        (lambda: probit(Y / 2), "holds 0.5"),
        (lambda: probit([[0, np.inf]]), "holds inf"),
        (lambda: probit([[0, "yes"]]), "holds 'yes'"),
        (lambda: probit(pd.DataFrame({"a": pd.Categorical(["no"]), "b": [1]})), "holds 'no'.*ordered"),
        (lambda: probit(pd.DataFrame({"a": ranked(1, categories=[1, 2, 3]), "b": [1]})), "3 categories"),
        (lambda: probit(2 * Y, cutpoints=[[0, 1], [0]]), r"holds 2 at \[0, 1\]"),
        (lambda: probit([[0, 1], [1]]), "differ in length"),
        (lambda: probit(np.empty((0, 2))), "empty"),
        (lambda: probit(Y.T), r"shape \(2, 3\)"),
        (lambda: probit(mu=np.zeros((4, 2))), r"shape \(3, 2\).*\(4, 2\)"),
        (lambda: probit(mu=np.zeros(3)), r"`mu` is for shape \(3,\)"),
        (lambda: probit(mu=NAN), "`mu` holds NaN"),
        (lambda: probit(cov=None), "exactly one of `cov` and `chol`"),
        (lambda: probit(cov=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: probit(cov=np.linalg.cholesky(COV) * pm.HalfNormal("s")), "not symmetric.*`chol`"),
        (lambda: probit(cov=None, chol=COV), "not lower triangular"),
        (lambda: probit(cov=np.ones(2)), "square"),
        (lambda: probit(rowcov=np.eye(4)), r"\(4, 2\)"),
        (lambda: probit(cov=np.stack([COV] * 3), rowcov=np.eye(3)), "one covariance for all"),
        (lambda: probit(cutpoints=[1, 0]), "increasing"),
        (lambda: probit(cutpoints=[[0]] * 3), r"`cutpoints` is for shape \(3,\)"),
        (lambda: censored(lower=0.5), "holds 0 at .* beyond the limits"),
        (lambda: censored(lower=2, upper=1), "no number lies"),
        (lambda: censored(lower=[0, NAN]), "`lower` holds NaN"),
        (lambda: censored(lower=pm.Normal("limit")), "`lower` depends on a random variable"),
        (lambda: choice([1, 2, 3]), "holds 3"),
        (lambda: choice(["car", "car", "boat"], dims=("trip", "mode")), "holds 'boat'"),
        (lambda: choice([0, 1]), r"shape \(2,\)"),
        (lambda: truncated(lower=1, A=[1, 1], b=1), "region is empty"),
        (lambda: truncated(A=np.eye(3), b=0), r"`A` has shape \(3, 3\)"),
        (lambda: truncated(A=np.eye(2)), "both `A` and `b`"),
    ],
)
def test_errors_name_the_cause_and_leave_the_model_alone(build, message):
    with pm.Model(coords={"mode": ["car", "bus", "rail"]}) as model, pytest.raises(ValueError, match=message):
        build()
    assert not {"x", "y", "y_latent"} & set(model.named_vars)


def test_later_changes_are_checked_too():
    with pm.Model() as model:
        probit(pm.Data("answers", Y))
        pm.set_data({"answers": Y + 1})
    with pytest.raises(ValueError, match="holds 2"):
        model.logp()
