"""Labels are matched by name, and where two readings of the data fit, the user is told which was taken."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_zigzag as zz
from pymc_zigzag.distributions.symbolic import present_value

NAN = np.nan
MODES = ["train", "car", "bus"]
TAKEN = ["train", "car", "bus", "train"]
ITEMS = ("person", "item")

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def model():
    coords = {"trip": range(4), "mode": MODES, "plan": [1, 2, 3], "person": ["bo", "al"], "item": ["owns", "rents"]}
    with pm.Model(coords=coords) as model:
        yield model


def codes(outcome):
    return present_value(pm.modelcontext(None).rvs_to_values[outcome]).tolist()


def utilities(last="mode"):
    return pm.Normal("u", dims=("trip", last))


def probit(observed, **options):
    return zz.MultivariateProbit("y", 0, np.eye(2), observed=observed, **options)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pt.where(np.ones((4, 3), bool), utilities(), -np.inf), [0, 1, 2, 0]),
        (lambda: pm.Normal("appeal", dims="mode") + pm.Normal("e", shape=(4, 3)) @ np.eye(3), [0, 1, 2, 0]),
        (lambda: pm.Normal("u", dims=("mode", "trip")).T * 2, [0, 1, 2, 0]),
        (lambda: pm.MvNormal("u", np.ones((4, 2)) @ pm.Normal("b", dims=("item", "mode")), np.eye(3)), [0, 1, 2, 0]),
        (lambda: utilities()[:, [2, 0, 1]], [1, 2, 0, 1]),
        (lambda: utilities()[::-1, ::-1], [2, 1, 0, 2]),
        (lambda: pt.concatenate([pm.Normal(name, dims=("person", "mode")) for name in "ab"]), [0, 1, 2, 0]),
        (lambda: pt.concatenate([np.zeros((4, 1)), utilities()[:, :2]], axis=1), [1, 2, 0, 1]),
    ],
)
def test_choices_keep_their_labels_through_an_expression(build, expected):
    assert codes(zz.Choice("y", build(), observed=pd.Series(TAKEN, dtype="category"))) == expected


def test_an_outcome_takes_the_dimensions_of_an_expression(model):
    zz.Threshold("y", 1 + utilities().T, observed=np.ones((3, 4)))
    assert tuple(model.named_vars_to_dims["y"]) == ("mode", "trip")
    zz.Threshold("a", pm.Normal("z", dims="trip")[pm.Data("which", np.arange(4))], observed=np.ones(4))
    assert "a" not in model.named_vars_to_dims  # other data may pick other rows


@pytest.mark.parametrize("dtype", [object, "category", pd.CategoricalDtype(["train", "car", "Bus"], ordered=True)])
def test_a_misspelt_choice(dtype):
    with pytest.raises(ValueError, match=r"'Bus'.*'bus'.*'mode'"):
        zz.Choice("y", utilities(), observed=pd.Series(["train", "car", "Bus", "car"], dtype=dtype))


def test_a_name_that_may_be_the_base_alternative_or_a_misspelling():
    with_base = pt.concatenate([utilities(), np.zeros((4, 1))], axis=1)
    with pytest.warns(UserWarning, match="'Bus'.*without a label"):
        assert codes(zz.Choice("y", with_base, observed=["train", "car", "Bus", "car"])) == [0, 1, 3, 1]


def test_choices_without_labels():
    u = pm.Normal("u", shape=(4, 3))
    with pytest.raises(ValueError, match=r"'train'.*no labels"):
        zz.Choice("a", u, observed=TAKEN)
    with pytest.warns(UserWarning, match=r"alphabetical.*\['bus', 'car', 'train'\]"):
        assert codes(zz.Choice("a", u, observed=pd.Categorical(TAKEN))) == [2, 1, 0, 2]
    assert codes(zz.Choice("b", u, observed=pd.Categorical(TAKEN, MODES, ordered=True))) == [0, 1, 2, 0]
    assert codes(zz.Choice("c", pm.Deterministic("v", u, dims=("trip", "mode")), observed=TAKEN)) == [0, 1, 2, 0]


def test_alternatives_numbered_from_one():
    u = utilities("plan")
    assert codes(zz.Choice("a", u, observed=[1, 3, 2, 1])) == [0, 2, 1, 0]
    assert codes(zz.Choice("b", u, observed=[1, 0, 2, 1])) == [1, 0, 2, 1]
    with pytest.warns(UserWarning, match="read as labels.*'plan'"):
        assert codes(zz.Choice("c", u, observed=[1, 2, 2, 1])) == [0, 1, 1, 0]
    assert codes(zz.Choice("d", u, observed=pd.Categorical([1, 2, 2, 1], [1, 2, 3], ordered=True))) == [0, 1, 1, 0]
    assert codes(zz.Choice("f", u, observed=pd.Categorical([1, 2, 2, 1], [0, 1, 2], ordered=True))) == [1, 2, 2, 1]
    with pytest.warns(UserWarning, match="read as positions.*'plan'"):
        assert codes(zz.Choice("e", u, observed=pm.Data("plans", [1, 2, 2, 1]))) == [1, 2, 2, 1]


def test_a_scale_from_one_whose_top_went_unused():
    z = pm.Normal("z", shape=3)
    with pytest.warns(UserWarning, match="read as coded 0 to 3.*subtract 1") as caught:
        assert codes(zz.Threshold("a", z, cutpoints=[0, 1, 2], observed=[1, 3, 2])) == [1, 3, 2]
    assert caught[0].filename == __file__
    ordered = pd.Categorical([1, 3, 2], range(4), ordered=True)
    assert codes(zz.Threshold("b", z, cutpoints=[0, 1, 2], observed=ordered)) == [1, 3, 2]


@pytest.mark.parametrize(
    ("observed", "hint"),
    [([[1, 2]], "subtracting 1"), ([[-1, 1]], r"\(codes \+ 1\) / 2"), ([[0, 2]], "more `cutpoints`")],
)
def test_the_hint_for_other_codes(observed, hint):
    with pytest.raises(ValueError, match=hint) as caught:
        probit(observed)
    assert ("cutpoints" in str(caught.value)) == ("cutpoints" in hint)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"rents": [1, 1], "owns": [0, 1]}),
        pl.DataFrame({"id": [7, 8], "rents": [1, 1], "owns": [0, 1]}),
        xr.DataArray([[1, 1], [0, 1]], {"item": ["rents", "owns"], "person": ["bo", "al"]}),
    ],
)
def test_columns_go_by_name(table):
    z = pm.Normal("z", dims=ITEMS)
    assert codes(probit(table, dims=ITEMS)) == [[0, 1], [1, 1]]
    assert codes(zz.Threshold("a", 2 * z, observed=table)) == [[0, 1], [1, 1]]
    assert codes(zz.MultivariateProbit("b", z, np.eye(2), observed=table)) == [[0, 1], [1, 1]]


def test_one_column_keeps_its_label():
    table = pd.DataFrame({"rents": [1, 1], "owns": [0, 1]})
    assert codes(zz.Threshold("y", pm.Normal("z", dims=ITEMS)[:, :1], observed=table)) == [[0], [1]]


def test_arguments_go_by_name_too(model):
    table = pd.DataFrame({"rents": [5.0, 6], "owns": [1.0, 2]})
    cov = pd.DataFrame(np.diag([4.0, 1]), table.columns, table.columns)
    y = zz.CensoredMvNormal("y", table.mean(), cov, lower=table.min(), observed=table, dims=ITEMS)
    plain = zz.CensoredMvNormal("x", [1.5, 5.5], np.diag([1.0, 4]), lower=[1, 5], observed=[[1, 5], [2, 6]])
    point = dict.fromkeys(["x_latent", "y_latent"], np.array([[0.5, 3], [2, 6]]))
    densities = model.compile_logp([y, model["y_latent"], plain, model["x_latent"]], sum=False)(point)
    np.testing.assert_allclose(np.concatenate(densities[:2], axis=None), np.concatenate(densities[2:], axis=None))
    assert np.isfinite(densities[0]).all()


def test_names_that_half_fit_and_rows_in_another_order():
    with pytest.warns(UserWarning, match="'Rents', 'owns'.*order given"):
        assert codes(probit(pd.DataFrame({"Rents": [1, 1], "owns": [0, 0]}), dims=ITEMS)) == [[1, 0], [1, 0]]
    with pytest.warns(UserWarning, match="index.*order given"):
        outcome = zz.Threshold("a", pm.Normal("z", dims="person"), observed=pd.Series([1, 0], ["al", "bo"]))
    assert codes(outcome) == [1, 0]


@pytest.mark.parametrize(
    ("limit", "spoil"),
    [(np.log(0.05), lambda x: x.round(6)), (-3.004, lambda x: x.round(2)), (-3.1, np.float32), (-3.0, None)],
)
def test_records_rounded_next_to_their_limit(limit, spoil):
    records = np.maximum(np.random.default_rng(0).normal(-3, 1, (50, 2)), limit)
    with warnings.catch_warnings(record=True, action="always") as caught:
        zz.CensoredMvNormal("y", 0, np.eye(2), lower=limit, observed=spoil(records) if spoil else records.round(1))
    assert ["within rounding of its limit" in str(warning.message) for warning in caught] == [True] * bool(spoil)


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"a": [0, None, 1], "b": [True, True, False]}),
        pl.LazyFrame({"a": [0.0, NAN, 1.0], "b": [1, 1, 0]}),
        pl.DataFrame({"a": pl.Series(["lo", None, "hi"], dtype=pl.Enum(["lo", "hi"])), "b": [1, 1, 0]}),
        pl.DataFrame({"a": [False, None, True], "b": [1, 1, 0]}),
    ],
)
def test_other_data_frames(table):
    np.testing.assert_array_equal(codes(probit(table)), [[0, 1], [NAN, 1], [1, 0]])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(sorted(MODES))])
def test_choices_in_a_polars_series(dtype):
    taken = pl.Series(["car", None, "bus", "train"], dtype=dtype)
    np.testing.assert_array_equal(codes(zz.Choice("y", utilities(), observed=taken)), [1, NAN, 2, 0])


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"a": ["no", None, "yes"], "b": ["yes", "yes", "no"]}),
        pd.DataFrame({"a": pd.Categorical(["No", "NA", "Yes"]), "b": [1, 1, 0]}),
        pd.DataFrame({"a": ["absent", None, "present"], "b": ["y", "y", "n"]}),
        pl.DataFrame({"a": ["no", None, "yes"], "b": ["yes", "yes", "no"]}),
        pl.DataFrame({"a": ["0", "", "1"], "b": ["true", "true", "false"]}),
        pd.DataFrame({"a": ["no", None, "yes"], "b": ["yes", "yes", "no"]}).to_xarray(),
        [["no", "yes"], [None, "yes"], ["yes", 0]],
        pd.Series(["no", "yes", None, "yes", "yes", "no"], dtype="category"),
        pl.Series(["no", "yes", None, "yes", "yes", "no"]),
    ],
)
def test_the_error_for_text_shows_a_line_that_recodes_it(data):
    z = pm.Normal("z", shape=(3, 2) if isinstance(data, xr.Dataset) else np.shape(data))
    with pytest.raises(ValueError, match="not a number") as caught:
        zz.Threshold("y", z, observed=data)
    recoded = eval(str(caught.value).split("observed=")[-1], {"data": data, "np": np, "pl": pl})
    np.testing.assert_array_equal(np.ravel(codes(zz.Threshold("y", z, observed=recoded))), [0, 1, NAN, 1, 1, 0])
