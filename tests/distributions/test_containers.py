"""Each argument of each distribution, shuffled in each container, gives the graph that plain arrays in order give."""

from typing import NamedTuple

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_zigzag as zz
from pymc_zigzag.distributions.symbolic import is_free, present_value

ROWS, ITEMS, RULES = ["bo", "al", "cy"], ["b", "c", "a"], ["cap", "gap"]  # as many rows as items: no shape tells
LABELS = {"row": ROWS, "row2": ROWS, "item": ITEMS, "item2": ITEMS, "rule": RULES, "cut": ["low", "high"]}
TABLE = ("row", "item")
SQUARE = ("item", "item2")
FORMS = ("cov", "chol", "tau")
SHUFFLE = [1, 2, 0]  # not its own inverse
COV = np.array([[1.0, 0.6, 0.1], [0.6, 2.0, -0.4], [0.1, -0.4, 3.0]])
MEAN = np.array([0.1, 0.2, 0.3])
CODES = np.array([[0, 1, 2], [2, 0, 1], [0, 2, 1]])
OFFERED = np.array([[1, 1, 0], [0, 1, 0], [1, 1, 1]], bool)
RECORDS = np.arange(9.0).reshape(3, 3) / 10

pytestmark = [pytest.mark.usefixtures("interpreted"), pytest.mark.filterwarnings("error::UserWarning")]


class Argument(NamedTuple):
    values: np.ndarray
    dims: tuple[str, ...]

    def array(self):
        return xr.DataArray(self.values, {dim: LABELS[dim] for dim in self.dims}, self.dims)

    def shuffled(self, *dims):
        """Along these dimensions, and always along the items."""
        orders = {dim: SHUFFLE if len(LABELS[dim]) == 3 else [1, 0] for dim in self.dims if dim in (*SQUARE, *dims)}
        return self.array().isel(orders)


def in_polars(array):
    return pl.DataFrame(array.to_numpy(), list(array.indexes[array.dims[1]]), orient="row")


def in_pm_data(array):
    """Under dimensions of its own, except for the rows."""
    dims = [dim if dim == "row" else f"shuffled_{dim}" for dim in array.dims]
    pm.modelcontext(None).add_coords({new: array.indexes[old] for new, old in zip(dims, array.dims, strict=True)})
    return pm.Data("data", array.to_numpy(), dims=dims)


CONTAINERS = {
    "pandas": lambda array: array.to_pandas(),
    "pandas.T": lambda array: array.to_pandas().T,
    "xarray": lambda array: array,
    "xarray.T": lambda array: array.T,
    "dataset": lambda array: array.to_dataset(array.dims[1]),
    "polars": in_polars,
    "pm.Data": in_pm_data,
    "pm.Data.T": lambda array: in_pm_data(array.T),
}


def latent():
    return pm.Normal("z", dims=TABLE)


def truncated(**arguments):
    return zz.TruncatedMvNormal("y", dims=TABLE, **arguments)


BUILDERS = {
    "probit": lambda **arguments: zz.MultivariateProbit("y", dims=TABLE, **arguments),
    "censored": lambda **arguments: zz.CensoredMvNormal("y", dims=TABLE, **arguments),
    "threshold": lambda **arguments: zz.Threshold("y", latent(), **arguments),
    "choice": lambda **arguments: zz.Choice("y", latent(), **arguments),
    "ranking": lambda **arguments: zz.Ranking("y", latent(), **arguments),
    "truncated": truncated,
    "on a plane": truncated,
}
GAUSSIAN = {
    "mu": Argument(RECORDS + 1, TABLE),
    "cov": Argument(COV, SQUARE),
    "chol": Argument(np.linalg.cholesky(COV), SQUARE),
}
OWN_LATENT = GAUSSIAN | {"rowcov": Argument(COV + 1, ("row", "row2")), "initval": Argument(RECORDS, TABLE)}
ORDINAL = {"observed": Argument(CODES, TABLE), "cutpoints": Argument(MEAN[:, None] + [0, 1], ("item", "cut"))}
BOUNDED = {
    "observed": Argument(RECORDS, TABLE),
    "lower": Argument(-MEAN, ("item",)),
    "upper": Argument(RECORDS + 5, TABLE),
}
CONSTRAINTS = Argument(np.array([[1.0, 2, 3], [0, 1, -1]]), ("rule", "item"))
ARGUMENTS = {
    "probit": OWN_LATENT | ORDINAL,
    "censored": OWN_LATENT | BOUNDED | {"censored": Argument(CODES - 1, TABLE)},
    "threshold": ORDINAL,
    "choice": {"observed": Argument(np.array([0, 1, 2]), ("row",)), "available": Argument(OFFERED, TABLE)},
    "ranking": {"observed": Argument(CODES, TABLE)},
    "truncated": GAUSSIAN
    | BOUNDED
    | {"tau": Argument(COV, SQUARE), "A": CONSTRAINTS, "b": Argument(np.array([9.0, 8]), ("rule",))},
    "on a plane": {
        "cov": GAUSSIAN["cov"],
        "A_eq": CONSTRAINTS,
        "b_eq": Argument(np.array([1.0, 2]), ("rule",)),
        "initval": Argument(RECORDS, TABLE),
    },
}


def graph(kind, name="cov", **changed):
    """All the numbers in a model. `changed` has functions, since pm.Data needs the model."""
    form = name if name in ("chol", "tau") else "cov"
    given = {key: value.values for key, value in ARGUMENTS[kind].items() if key == form or key not in FORMS}
    with pm.Model(coords={"row": ROWS, "item": ITEMS}) as model:
        BUILDERS[kind](**given | {key: make() for key, make in changed.items()})
    return numbers(model)


def numbers(model):
    node = model["y"].owner
    tensors = [*node.inputs[2:], *map(model.rvs_to_values.get, model.observed_RVs)]
    if "y_latent" in model:
        tensors += model["y_latent"].owner.inputs[0].owner.inputs[1:]
    starts = [np.asarray(start) for start in model.rvs_to_initial_values.values() if start is not None]
    return [present_value(tensor) for tensor in tensors if not is_free(tensor)] + starts


def assert_same(found, expected):
    assert expected
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def can_hold(container, name, dims):
    if container.startswith("pm.Data") and name in ("A_eq", "initval"):  # these have to be constants
        return False
    if container.endswith(".T") and name == "chol":  # that is another matrix
        return False
    return len(dims) == 2 or container in ("pandas", "xarray", "pm.Data")


CASES = [
    (kind, name, container)
    for kind, arguments in ARGUMENTS.items()
    for name, argument in arguments.items()
    for container in CONTAINERS
    if can_hold(container, name, argument.dims) and argument.dims != ("row",)
]


@pytest.mark.parametrize(("kind", "name", "container"), CASES)
def test_an_argument_goes_by_name(kind, name, container):
    argument = ARGUMENTS[kind][name]
    array = argument.shuffled(*{"rowcov": ["row", "row2"], "b": ["rule"], "b_eq": ["rule"]}.get(name, []))
    changed = {}
    if name == "chol":
        array = array.copy(data=np.linalg.cholesky(COV[np.ix_(SHUFFLE, SHUFFLE)]))
    if name == "rowcov":
        array = array.rename(row="kin")
    if name == "cutpoints" and container in ("polars", "dataset"):  # only their columns can name the items
        array = array.T
    if name in ("b", "b_eq"):
        changed[name.replace("b", "A")] = CONSTRAINTS.array
    changed[name] = lambda: CONTAINERS[container](array)
    assert_same(graph(kind, name, **changed), graph(kind, name))


@pytest.mark.parametrize("container", ["pandas", "xarray"])
@pytest.mark.parametrize(
    ("kind", "name"),
    [("censored", "censored"), ("censored", "mu"), ("truncated", "upper"), ("choice", "available")],
)
def test_rows_follow_those_of_labelled_data_and_else_keep_their_order(kind, name, container):
    def shuffled():
        return CONTAINERS[container](ARGUMENTS[kind][name].shuffled("row"))

    assert_same(graph(kind, observed=ARGUMENTS[kind]["observed"].array, **{name: shuffled}), graph(kind))
    relabelled = ARGUMENTS[kind][name].array().assign_coords(row=sorted(ROWS))
    with pytest.warns(UserWarning, match=f"`{name}`.*'row'.*order given"):
        assert_same(graph(kind, **{name: lambda: CONTAINERS[container](relabelled)}), graph(kind))


@pytest.fixture
def model():
    with pm.Model(coords={"row": ROWS, "item": ITEMS}) as model:
        yield model


def data_of(model, outcome):
    return present_value(model.rvs_to_values[outcome]).tolist()


@pytest.mark.parametrize("container", [lambda series: series, pd.Series.to_xarray], ids=["pandas", "xarray"])
def test_a_vector_of_outcomes(model, container):
    model.add_coord("number", range(3))
    sorted_table = container(pd.Series([1, 1, 0], [2, 1, 0]))
    assert data_of(model, zz.Threshold("a", pm.Normal("z", dims="number"), observed=sorted_table)) == [1, 1, 0]
    u = pm.Normal("u", dims=("number", "item"))
    assert data_of(model, zz.Choice("b", u, observed=sorted_table)) == [1, 1, 0]
    by_row = pm.Normal("w", dims="row")
    with pytest.warns(UserWarning, match="'row'.*order given"):
        assert data_of(model, zz.Threshold("c", by_row, observed=container(pd.Series([0, 1, 1], sorted(ROWS))))) == [
            0,
            1,
            1,
        ]
    surplus = container(pd.Series({"al": 0, "bo": 1, "cy": 1, "di": 0}))
    assert data_of(model, zz.Threshold("d", by_row, observed=surplus)) == [1, 0, 1]
    one_row = container(pd.Series({"a": 0, "b": 1, "c": 2}))
    assert data_of(model, zz.Ranking("e", pm.Normal("v", dims="item"), observed=one_row)) == [1, 2, 0]


@pytest.mark.parametrize("container", ["pandas", "xarray", "pm.Data"])
def test_a_vector_that_is_labelled_by_rows_is_a_column(container):
    limits = Argument(-MEAN, ("row",)).array()
    found = graph("censored", lower=lambda: CONTAINERS[container](limits))
    assert_same(found, graph("censored", lower=lambda: -MEAN[:, None]))


def test_a_covariance_for_each_row():
    each = COV * np.arange(1, 4)[:, None, None]
    array = Argument(each, ("row", *SQUARE)).shuffled().transpose(..., "row")
    assert_same(graph("truncated", cov=lambda: array), graph("truncated", cov=lambda: each))


def test_a_factor_that_was_shuffled_after_it_was_made():
    assert_same(graph("probit", "chol", chol=GAUSSIAN["chol"].shuffled), graph("probit", "chol"))


def test_a_correlation_factor_keeps_its_dimensions(model):
    chol = MEAN[:, None] * zz.CorrelationFactor("R", 3, dims="item")
    zz.MultivariateProbit("y", chol=chol, observed=pd.DataFrame([[0, 1, 1]], columns=np.take(ITEMS, SHUFFLE)))
    given, used = pm.draw([chol, model["y_latent"].owner.inputs[0].owner.inputs[2]], random_seed=1)
    np.testing.assert_allclose(used @ used.T, (given @ given.T)[np.ix_(SHUFFLE, SHUFFLE)])


def test_a_kinship_follows_the_rows_of_the_data():
    traits = pd.DataFrame([[0], [1], [1]], ROWS)
    with pm.Model() as model:
        kinship = OWN_LATENT["rowcov"].shuffled("row", "row2").to_pandas()
        zz.MultivariateProbit("y", 0, np.eye(1), rowcov=kinship, observed=traits)
    np.testing.assert_allclose(numbers(model)[-1], np.linalg.cholesky(COV + 1))


def test_without_coordinates_arguments_follow_the_first_with_labels():
    lower = BOUNDED["lower"].shuffled().to_pandas()
    rv = zz.TruncatedMvNormal.dist(pd.Series(MEAN, ITEMS), GAUSSIAN["cov"].shuffled(), lower=lower)
    assert_same(map(present_value, rv.owner.inputs[2:5]), [MEAN, COV, -MEAN])


def test_available_follows_the_categories_of_the_choices():
    with pm.Model() as model:
        taken = pd.Categorical(["b"], ITEMS, ordered=True)
        available = pd.DataFrame({"a": [False], "b": [True], "c": [True]})
        zz.Choice("y", pm.Normal("u", shape=(1, 3)), observed=taken, available=available)
    assert numbers(model)[1].tolist() == [[True, True, False]]


@pytest.mark.parametrize(
    "build",
    [
        lambda: zz.CensoredMvNormal("y", pd.Series(MEAN, ITEMS), COV, shape=(3, 3)),
        lambda: truncated(cov=COV),
    ],
)
def test_data_that_come_later(model, build):
    build()
    later = pm.observe(model, {"y": BOUNDED["observed"].shuffled().to_pandas()})
    assert data_of(later, later["y"]) == RECORDS.tolist()


def test_reordered_data_follow_set_data(model):
    outcome = zz.Ranking("y", latent(), observed=in_pm_data(ORDINAL["observed"].shuffled()))
    model.set_data("data", CODES[::-1, SHUFFLE])
    assert data_of(model, outcome) == CODES[::-1].tolist()
    prior = pm.sample_prior_predictive(1, random_seed=1)
    np.testing.assert_array_equal(prior.observed_data["y"], CODES[::-1])


def test_an_expression_stays_as_it_was_written(model):
    effect = pm.Data("effect", MEAN, dims="item")
    np.testing.assert_array_equal(
        present_value(truncated(mu=effect[::-1], cov=COV).owner.inputs[2]).ravel(), MEAN[::-1]
    )
    with pytest.warns(UserWarning, match=r"`mu` has the dimensions \['item', 'row'\].*order given"):
        rv = zz.TruncatedMvNormal("x", pm.Data("table", RECORDS, dims=TABLE).T, COV, dims=TABLE)
    np.testing.assert_array_equal(present_value(rv.owner.inputs[2]), RECORDS.T)


def test_a_variable_that_borrows_a_dimension(model):
    model.add_coord("partner", ROWS)
    with pytest.warns(UserWarning, match=r"`mu` has the dimensions \['row'\].*order given"):
        rv = zz.TruncatedMvNormal("x", pm.Data("appeal", MEAN, dims="row"), COV, dims=("row", "partner"))
    np.testing.assert_array_equal(present_value(rv.owner.inputs[2]), [MEAN])


def test_a_constraint_for_each_item(model):
    with pytest.warns(UserWarning, match="`A` is square.*Each row is taken as a constraint"):
        rv = truncated(cov=COV, A=pd.DataFrame(np.tri(3), ITEMS), b=pd.Series(MEAN, ITEMS).iloc[SHUFFLE])
    assert_same(map(present_value, rv.owner.inputs[6:8]), [[np.tri(3)], [MEAN]])


def test_items_that_are_numbers_or_dates(model):
    days = np.array(["2020-01-03", "2020-01-01", "2020-01-02"], "datetime64[D]")
    model.add_coords({"plan": [1, 2, 3], "day": days, "place": range(3)})

    def mean(dim, index):
        return present_value(zz.TruncatedMvNormal(f"x_{dim}", pd.Series(MEAN, index), COV, dims=dim).owner.inputs[2])

    np.testing.assert_array_equal(mean("plan", [3, 2, 1]), MEAN[::-1])
    np.testing.assert_array_equal(mean("day", days[::-1]), MEAN[::-1])
    with pytest.warns(UserWarning, match=r"order given.*sort_index"):
        np.testing.assert_array_equal(mean("place", [2, 1, 0]), MEAN)


WIDER = pd.DataFrame(np.eye(4), [*ITEMS, "d"], [*ITEMS, "d"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": COV, "lower": pd.Series({"b": 5.0})}, r"`lower` has no entry for \['c', 'a'\]"),
        ({"cov": COV, "mu": pd.Series(0.0, [*ITEMS, "a"])}, "`mu`.*each of.*once"),
        ({"tau": WIDER}, "`tau`.*leaving some out"),
        ({"cov": COV, "A": WIDER, "b": 1}, "`A`.*leaving some out"),
        ({"cov": COV, "A": CONSTRAINTS.array(), "b": pd.Series({"cap": 1})}, r"`b` has no entry for \['gap'\]"),
        ({"cov": in_polars(GAUSSIAN["cov"].array()).with_columns(name=pl.Series(ITEMS))}, "square.*drop it"),
    ],
)
def test_labels_that_cannot_be_matched(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        truncated(**arguments)
    assert "y" not in model.named_vars


@pytest.mark.parametrize("form", ["cov", "chol"])
def test_surplus_items_of_a_covariance_are_left_out(form):
    names = ["d", *ITEMS]
    cov = np.block([[9, MEAN], [MEAN[:, None], COV]])
    matrix = pd.DataFrame(cov if form == "cov" else np.linalg.cholesky(cov), names, names)
    assert_same(graph("truncated", form, **{form: lambda: matrix}), graph("truncated", form))


def test_categoricals_in_xarray(model):
    table = pd.DataFrame({"y": pd.Categorical(["mid", None, "low"], ["low", "mid", "top"], ordered=True)}).to_xarray()
    vector = zz.Threshold("a", pm.Normal("z", shape=3), cutpoints=[0, 1], observed=table["y"])
    np.testing.assert_array_equal(data_of(model, vector), [1, np.nan, 0])
    column = zz.MultivariateProbit("b", 0, np.eye(1), cutpoints=[0, 1], observed=table)
    np.testing.assert_array_equal(data_of(model, column), [[1], [np.nan], [0]])


def test_a_polars_categorical_has_no_order(model, monkeypatch):
    monkeypatch.setattr(nw, "is_ordered_categorical", lambda series: True)  # as before polars 1.32
    with pytest.raises(ValueError, match="'yes', which is not a number"):
        zz.Threshold("y", pm.Normal("z", shape=2), observed=pl.Series(["yes", "no"], dtype=pl.Categorical))


def test_no_input_is_changed(model):
    given = {name: ARGUMENTS["censored"][name].shuffled().to_pandas() for name in ("mu", "cov", "lower", "observed")}
    before = {name: table.copy() for name, table in given.items()}
    BUILDERS["censored"](**given)
    assert all(given[name].equals(table) for name, table in before.items())
