import warnings
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from checks import draw
from scipy.special import ndtr
from traces import trace

import pymc_zigzag as zz
from pymc_zigzag.prediction import progress

NAN = np.nan
COV = [[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]]
SPECIES = ["alder", "oak", "rush"]
KNOWN = np.array([[1, NAN, 0], [NAN, 1, NAN]])
FRAME = pd.DataFrame(KNOWN, columns=SPECIES)[["rush", "alder", "oak"]]
FITTED = trace(3, b=0.4)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def species():
    with pm.Model(coords={"site": range(4), "species": SPECIES}) as model:
        x = pm.Data("x", np.arange(4.0), dims="site")
        mean = pm.Normal("b") * x[:, None] * [1, -1, 0.5]
        zz.MultivariateProbit("y", mean, COV, observed=np.ones((4, 3)), dims=("site", "species"))
        pm.set_data({"x": [1.0, -2.0]}, coords={"site": ["bog", "hill"]})
        yield model


TABLES = {
    "columns in another order": FRAME,
    "nullable": FRAME.astype("boolean"),
    "categorical": FRAME.apply(lambda c: pd.Categorical(c.map({0: "no", 1: "yes"}), ["no", "yes"], ordered=True)),
    "polars": pl.DataFrame({name: [None if np.isnan(v) else int(v) for v in FRAME[name]] for name in FRAME}),
    "transposed": xr.DataArray(FRAME.to_numpy().T, {"species": list(FRAME)}, ("species", "site")),
    "masked": np.ma.masked_invalid(KNOWN),
    "None": [[1, None, 0], [None, True, None]],
    "surplus rows": FRAME.set_axis(["bog", "hill"]).reindex(["fen", "hill", "bog"]),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_in_any_form_means_the_same(species, form):
    table = TABLES[form]
    for argument in "event", "given":
        found, plain = (zz.probabilities(FITTED, "y", **{argument: each}) for each in (table, KNOWN))
        xr.testing.assert_identical(found, plain)
    xr.testing.assert_identical(*(zz.sample_given(FITTED, {"y": each}, random_seed=1) for each in (table, KNOWN)))


def test_one_row_stands_for_all(species):
    whole = zz.probabilities(FITTED, "y", given=[[1, NAN, 0]] * 2)
    for row in [1, NAN, 0], pd.Series({"rush": 0, "oak": NAN, "alder": 1}):
        xr.testing.assert_identical(zz.probabilities(FITTED, "y", given=row), whole)


def test_results_keep_the_labels_and_change_nothing(species):
    fitted = FITTED.isel(draw=[0, 2])
    table = KNOWN.copy()
    chances = zz.probabilities(fitted, species["y"])
    assert chances.dims == ("chain", "draw", "site", "species", "category") and list(chances["draw"]) == [0, 2]
    np.testing.assert_allclose(chances.sel(site="hill", species="oak", category=1), ndtr(0.8))
    assert list(zz.probabilities(fitted, "y", event=table)["site"]) == ["bog", "hill"]
    drawn = zz.sample_given(fitted, {"y": table}, random_seed=1)
    assert set(drawn) == {"y", "y_latent"} and drawn["y"].dtype == int
    assert drawn["y_latent"].dims == drawn["y"].dims == chances.dims[:-1]
    assert ((drawn["y_latent"] > 0) == drawn["y"]).all()
    assert not drawn.equals(zz.sample_given(fitted, {"y": table}, random_seed=2))
    np.testing.assert_array_equal(table, KNOWN)
    assert list(fitted.posterior.data_vars) == ["b"]


def test_alternatives_go_by_name():
    with pm.Model(coords={"category": range(2), "mode": ["bus", "car", "rail"]}):
        utility = pm.Normal("u", pm.Normal("b") * np.array([0, 1, 0]), dims=("category", "mode"))
        zz.Choice("y", utility, available=[[1, 1, 0], [1, 0, 1]], observed=["car", "rail"])
        chances = zz.probabilities(FITTED, "y")
        by_car = [ndtr(0.4 / 2**0.5), 0]
        np.testing.assert_allclose(chances.sel(y_category="car")[0, 0], by_car, rtol=1e-5)
        np.testing.assert_allclose(zz.probabilities(FITTED, "y", event="car")[0, 0], by_car)
        drawn = zz.sample_given(FITTED, {"y": pd.Series([None, "rail"])}, random_seed=1)
        assert (drawn["y"][..., 1] == 2).all() and drawn["u"].dims[2:] == ("category", "mode")


def test_a_question_about_high_codes_is_not_taken_for_a_scale_from_one():
    with pm.Model():
        zz.Threshold("y", pm.Normal("z", pm.Normal("b"), shape=2), cutpoints=[0, 1, 2])
        assert zz.probabilities(FITTED, "y", event=[1, 2]).dims == ("chain", "draw", "z_dim_0")


def test_variables_of_pymc_dims():
    with warnings.catch_warnings(action="ignore"):
        import pymc.dims as pmd
    with pm.Model(coords={"person": range(2), "item": ["a", "b", "c"]}):
        taste = pmd.Normal("taste", 0, 2, dims=("person",))
        zz.Threshold("y", pmd.Normal("z", pmd.Normal("b") + taste, dims=("person", "item")), observed=np.ones((2, 3)))
        chances = zz.probabilities(FITTED, "y", redraw=["taste"]).sel(category=1, item="b")
        np.testing.assert_allclose(chances, ndtr(0.4 / 5**0.5))
        drawn = zz.sample_given(FITTED, {"y": [1, 1, 1]}, redraw=["taste"], random_seed=1)
        assert (drawn["z"] > 0).all() and drawn["taste"].dims == ("chain", "draw", "person")
        with pytest.warns(UserWarning, match="conditional on taste"):
            zz.compute_log_likelihood(trace(b=0.4, taste=[0, 1]))


def test_indicators_in_data_do_not_tie_the_groups():
    with pm.Model():
        members = pm.Data("members", np.repeat(np.eye(150), 2, axis=0))
        zz.Threshold("y", pm.Normal("z", members @ pm.Normal("effect", 0, pm.HalfNormal("b"), shape=150)))
        chances = zz.probabilities(trace(b=1.0), "y", given=[1, NAN] * 150, redraw=["effect"])
        np.testing.assert_allclose(chances[0, 0, 1::2, 1], 2 / 3, rtol=1e-5)


@pytest.mark.parametrize("is_wanted", [True, False])
def test_long_work_shows_a_progress_bar(species, monkeypatch, is_wanted):
    bars = mock.Mock(wraps=progress.create_simple_progress)
    monkeypatch.setattr(progress, "create_simple_progress", bars)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    zz.probabilities(FITTED, "y", progressbar=is_wanted)
    zz.probabilities(FITTED, "y", event=KNOWN, progressbar=is_wanted)
    zz.sample_given(FITTED, {"y": KNOWN}, progressbar=is_wanted)
    assert bars.call_count == 3 * is_wanted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_real_trace_serves_new_rows_and_refuses_new_groups(interpreted):
    days = pd.date_range("2020-01-01", periods=2)
    with pm.Model(coords={"day": days, "row": range(4), "item": ["a", "b"]}):
        day = pm.Data("which", [0, 0, 1, 1], dims="row")
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), dims="day")
        chol = zz.CorrelationFactor("R", 2, dims="item")
        zz.MultivariateProbit("y", effect[day, None], chol=chol, observed=np.eye(4, 2), dims=("row", "item"))
        idata = draw(20, tune=20)
        pm.set_data({"which": [1]}, coords={"row": ["new"]})
        chances = zz.probabilities(idata, "y").sel(row="new", item="a", category=1)
        np.testing.assert_allclose(chances, ndtr(idata.posterior["effect"][..., 1]))
        both = zz.probabilities(idata, "y", event=[1, 1], redraw=["effect"])[..., 0]
        variance = idata.posterior["sd"].to_numpy() ** 2
        correlation = (idata.posterior["R"].to_numpy()[..., 0, 1] + variance) / (1 + variance)
        np.testing.assert_allclose(both, 0.25 + np.arcsin(correlation) / (2 * np.pi), rtol=1e-4)
        pm.modelcontext(None).set_dim("day", 2, days.shift(7))
        for call in zz.probabilities, lambda idata, name: zz.sample_given(idata, {name: None}):
            with pytest.raises(ValueError, match=r"effect was fitted for day = .*2020-01-08.*redraw=\['effect'\]"):
                call(idata, "y")
        assert list(zz.sample_given(idata, {"y": [1, 0]}, redraw=["effect"]).indexes["day"]) == list(days.shift(7))


@pytest.mark.slow
def test_a_models_graph_shows_our_names(interpreted):
    with pm.Model() as model:
        zz.MultivariateProbit("a", 0, np.eye(2), observed=[[1, 0]])
        zz.CensoredMvNormal("b", 0, np.eye(2), lower=0, observed=[[1, 0]])
        zz.Threshold("c", pm.Normal("z", shape=2), observed=[1, 0])
        zz.Choice("d", pm.Normal("u", shape=2), observed=1)
        zz.Ranking("e", pm.Normal("v", shape=2), observed=[1, 0])
        zz.TruncatedMvNormal("f", 0, np.eye(2), lower=0)
    names = {"a": "MultivariateProbit", "b": "CensoredMvNormal", "c": "Threshold", "d": "Choice", "e": "Ranking"}
    names |= {"f": "TruncatedMvNormal", "a_latent": "MvNormal", "z": "Normal"}
    graph = pm.model_to_mermaid(model.copy())  # with the labels of `model_to_graphviz`, which needs another program
    assert all(f"[{name} ~ {distribution}]" in graph for name, distribution in names.items())
