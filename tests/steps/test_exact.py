"""The exact steps and split HMC inside `pm.sample`."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
import zarr
from checks import assert_mean, assert_moments, draw
from pymc.backends.zarr import ZarrTrace
from pymc.step_methods.compound import CompoundStep

import pymc_zigzag as zz

pytestmark = pytest.mark.usefixtures("interpreted")

EXACT = [zz.ZigzagNUTS, zz.ZigzagHMC, zz.MarkovianZigzag]
X = np.array([[1.0, 0.2], [0.5, 1.1], [-0.3, 0.8], [1.2, -0.6]])
SIGNS = np.array([[1.0, 1], [1, 1], [-1, 1], [-1, -1]])


@pytest.fixture(scope="module")
def probit(interpreted):
    with pm.Model(coords={"row": list("abcd"), "item": [7, 8]}) as model:
        rho, beta = pm.Uniform("rho", -0.9, 0.9), pm.Normal("beta")
        z = pm.MvNormal("z", beta * X, cov=rho + (1 - rho) * np.eye(2), dims=("row", "item"))
        pm.Potential("y", pt.switch(pm.Data("signs", SIGNS) * z > 0, 0, -np.inf))
    return model


def prior(rng, count):
    rho, beta = rng.uniform(-0.9, 0.9, (count, 1)), rng.normal(size=(count, 1))
    first, noise = rng.normal(size=(2, count, len(X)))
    z = beta[..., None] * X + np.stack([first, rho * first + np.sqrt(1 - rho**2) * noise], -1)
    return {"rho": rho[:, 0], "beta": beta[:, 0], "z": z}


@pytest.fixture(scope="module")
def neighbours(probit):
    compiled = {"model": probit, "compile_kwargs": {"mode": "FAST_RUN"}}
    return [pm.Metropolis([probit["rho"]], **compiled), pm.NUTS([probit["beta"]], **compiled)]


@pytest.fixture(scope="module")
def split(probit):
    return zz.ZigzagSplitHMC(model=probit)


@pytest.fixture(scope="module")
def steps(probit, neighbours):
    return [zz.ZigzagNUTS([probit["z"]], model=probit), *neighbours]


@pytest.fixture(scope="module")
def trace(probit, steps):
    return draw(1000, step=steps, model=probit)


def assert_posterior(idata):
    proposals = prior(np.random.default_rng(0), 1_500_000)
    kept = (SIGNS * proposals["z"] > 0).all((1, 2))
    for name, values in proposals.items():
        assert_moments(idata.posterior[name], values[kept])


@pytest.mark.slow
def test_the_compound_step_against_rejection_sampling(trace):
    assert_posterior(trace)
    assert trace.posterior["z"].dims == ("chain", "draw", "row", "item")
    for name in ("zigzag_events", "zigzag_time", "zigzag_tree_depth", "diverging", "tree_depth"):
        assert trace.sample_stats[name].shape == (2, 1000)


@pytest.mark.slow
def test_split_hmc_against_rejection_sampling(probit, split):
    assert {value.name for value in split.vars} == {"z", "beta", "rho_interval__"}
    idata = draw(1500, step=split, model=probit)
    assert_posterior(idata)
    assert 0.7 < idata.sample_stats["zigzag_acceptance_rate"].mean() < 0.99
    assert (idata.sample_stats["zigzag_step_size"].std("draw") < 1e-12).all()


@pytest.mark.parametrize("step_class", [*EXACT, zz.ZigzagSplitHMC])
@pytest.mark.slow
def test_the_joint_distribution(probit, neighbours, split, step_class):
    """Geweke (2004): redrawing the data given the parameters after every step must leave the prior as it is."""
    rng, model = np.random.default_rng(2), probit
    step = CompoundStep([split] if step_class is zz.ZigzagSplitHMC else [step_class(model=model), *neighbours])
    step.setup_chain(rng, 100, 1000) if hasattr(step, "setup_chain") else step.set_rng(rng)
    step.reset_tuning()
    point, rows = model.initial_point() | {"z": SIGNS}, []
    try:
        for i in range(-100, 1000):
            if i == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            rho, beta = 0.9 * np.tanh(point["rho_interval__"] / 2), point["beta"]
            residuals = point["z"] - beta * X
            rows.append(
                [
                    beta,
                    beta**2,
                    rho,
                    rho**2,
                    (residuals**2).mean(),
                    rho * residuals.prod(1).mean(),
                    residuals[0, 0] * beta,
                ]
            )
            if i % 8 == 0:  # the chain mixes slowly, so it restarts from the prior
                rho, beta = rng.uniform(-0.9, 0.9), rng.normal()
                point |= {"rho_interval__": np.array(2 * np.arctanh(rho / 0.9)), "beta": np.array(beta)}
            point["z"] = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(X)) + beta * X
            model["signs"].set_value(np.sign(point["z"]))
    finally:
        model["signs"].set_value(SIGNS)
    assert_mean([rows[100:]], [0, 1, 0, 0.27, 1, 0.27, 0], min_ess=60)


@pytest.mark.parametrize("start", ["fork", "spawn", "forkserver"])
@pytest.mark.slow
def test_one_seed_gives_the_same_draws_on_any_number_of_cores(probit, steps, split, start):
    # PyMC's own samplers keep what they learnt in an earlier run, so this one learns nothing.
    step = (
        split
        if start == "forkserver"
        else [steps[0], pm.Slice([probit["rho"], probit["beta"]], tune=False, model=probit)]
    )
    alone = draw(20, tune=30, step=step, model=probit)
    shared = draw(20, tune=30, step=step, model=probit, progressbar=True, cores=2, mp_ctx=start)
    np.testing.assert_array_equal(alone.posterior["z"], shared.posterior["z"])
    assert (alone.posterior["z"][0] != alone.posterior["z"][1]).all()


def test_threads_before_a_fork():
    with pm.Model():
        pm.Potential("positive", pt.switch(pm.Normal("z", shape=5000) > 0, 0, -np.inf))
        step = zz.ZigzagHMC(threads=2)
        alone, forked = (draw(5, tune=5, step=step, cores=cores, mp_ctx="fork") for cores in (1, 2))
    np.testing.assert_array_equal(alone.posterior["z"], forked.posterior["z"])
    assert_mean(alone.posterior["z"].to_numpy().transpose(0, 2, 1), np.sqrt(2 / np.pi))


def test_a_start_far_from_the_mass_is_repaired():
    with pm.Model():
        pm.Normal("y", pm.Flat("level"), 0.001, observed=[1e4])
        level = draw(300, tune=0, step=zz.MarkovianZigzag()).posterior["level"]
    assert_mean(level, 1e4)


def test_a_saved_sampling_state_resumes_the_chain(probit, split):
    split.set_rng(1)
    point = probit.initial_point()
    for _ in range(10):
        point, _ = split.step(point)
    state, expected = split.sampling_state, split.step(point)[0]
    split.set_rng(2)
    split.sampling_state = state
    np.testing.assert_array_equal(split.step(point)[0]["z"], expected["z"])


@pytest.mark.skipif(pm.__version__[0] == "5" and zarr.__version__[0] != "2", reason="PyMC 5's traces need zarr 2")
@pytest.mark.slow
def test_a_zarr_trace(probit, steps, tmp_path):
    backend = ZarrTrace(store=str(tmp_path))
    stored = draw(10, tune=10, step=steps, model=probit, trace=backend)
    np.testing.assert_array_equal(stored.posterior["z"], draw(10, tune=10, step=steps, model=probit).posterior["z"])


@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_a_trace_survives_a_file(trace, tmp_path, kind):
    tree = trace if isinstance(trace, xr.DataTree) else xr.DataTree.from_dict(dict(trace.items()))
    getattr(trace if kind == "netcdf" else tree, f"to_{kind}")(tmp_path / "trace")
    read = xr.open_datatree(tmp_path / "trace", engine="h5netcdf" if kind == "netcdf" else "zarr")
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_equal(read[group].to_dataset(), tree[group].to_dataset())


def test_arviz_summaries_and_plots(trace):
    names = {"var_names": ["rho", "beta"]}
    assert (az.summary(trace, **names)["r_hat"].astype(float) < 1.05).all()
    for plot in (az.plot_trace, az.plot_pair, az.plot_rank):
        plot(trace, **names)
        assert any(ax.has_data() for ax in plt.gcf().axes)
        plt.close("all")


def test_an_improper_block_is_refused():
    with pm.Model(), pytest.raises(zz.UnsupportedModelError, match=r"level.*improper"):
        pm.HalfFlat("level", shape=2)
        zz.ZigzagNUTS()


def test_an_empty_region_is_refused():
    with pm.Model(), pytest.raises(zz.UnsupportedModelError, match=r"z.*floor.*ceiling.*empty"):
        z = pm.Normal("z", pm.Normal("mu"), shape=2)
        pm.Potential("floor", pt.switch(z > 1, 0, -np.inf))
        pm.Potential("ceiling", pt.switch(z.sum() < 1, 0, -np.inf))
        zz.ZigzagNUTS([z])


@pytest.mark.parametrize("option", [{"time": -1}, {"target_accept": 1}])
def test_bad_options(probit, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        zz.ZigzagSplitHMC(model=probit, **option)
