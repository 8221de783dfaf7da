"""Which variables form blocks, how they are laid out, and what a reader does from draw to draw."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats
from checks import assert_moments, draw
from graph_oracle import COV, MEAN, assert_agrees, dense, no_compilation, only_block, start  # noqa: F401

import pymc_zigzag as zz
from pymc_zigzag.errors import TargetError
from pymc_zigzag.graph import BlockReader, find_blocks
from pymc_zigzag.graph.blocks import precision as block_precision
from pymc_zigzag.graph.blocks import search
from pymc_zigzag.graph.compile import program
from pymc_zigzag.graph.tensors.analysis import evaluate
from pymc_zigzag.targets.precision import KroneckerPrecision, RowsPrecision, SparsePrecision

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::FutureWarning")


def wall(allowed, name="w"):
    return pm.Potential(name, pt.switch(allowed, 0, -np.inf))


def names(blocks):
    return [block.names for block in blocks]


def read(model, *variables):
    block = only_block(model, *variables)
    return block, BlockReader(block).read(start(model))[0]


def probit(rows=4):
    with pm.Model() as model:
        x, signs = pm.Data("x", np.ones(rows)), pm.Data("signs", np.ones((rows, 3)))
        z = pm.MvNormal("z", x[:, None] * pm.Normal("beta", shape=3), cov=pm.HalfCauchy("s", 1) * COV, shape=(rows, 3))
        wall(signs * z > 0)
    return model


def test_precision_and_mean_by_hand():
    X, y = np.array([[1.0, 0.2, 0], [0.5, 1.1, -1]]), np.array([0.9, 0.3])
    with pm.Model() as model:
        pm.Normal("y", X @ pm.MvNormal("beta", MEAN, cov=COV), 0.5, observed=y)
    target, prior = read(model)[1], np.linalg.inv(COV)
    np.testing.assert_allclose(dense(target), prior + 4 * X.T @ X)
    np.testing.assert_allclose(target.gradient_at(np.zeros(3)), -prior @ MEAN - 4 * X.T @ y)


ROWS = {
    "shared": (lambda s: pm.MvNormal("z", MEAN, s * COV, shape=(5, 3)), (1, 3, 3), 5),
    "one each": (lambda s: pm.MvNormal("z", MEAN, s * COV * np.arange(1, 6)[:, None, None]), (5, 3, 3), 5),
    "equal at the start only": (
        lambda s: pm.Normal(
            "y", pm.MvNormal("z", MEAN, COV, shape=(2, 3)), pt.stack([[s], [1]]), observed=np.eye(2, 3)
        ),
        (2, 3, 3),
        2,
    ),
    "columns": (lambda s: pm.Potential("p", -((s * COV @ pm.Normal("z", shape=(3, 5))) ** 2)), (1, 3, 3), 5),
    "padded": (lambda s: pm.Potential("p", -s * pm.Normal("z", shape=5)[[0, 1]].sum() ** 2), (4, 2, 2), 4),
    "faces within rows": (lambda s: wall(pt.diff(pm.Normal("z", 0, s, shape=(2, 3))).T > -1), (1, 3, 3), 2),
    "a face across rows": (lambda s: wall(pm.MvNormal("z", MEAN, COV, shape=(2, 3)).sum() > 0), (1, 6, 6), 1),
    "coupled by a weight of zero": (
        lambda s: pm.Potential("p", pm.StudentT("m", 4) * pm.Normal("z", shape=2).sum() ** 2),
        (1, 2, 2),
        1,
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_rows(name):
    build, shape, count = ROWS[name]
    with pm.Model() as model:
        build(pm.HalfCauchy("s", 1))
    target = assert_agrees(model, only_block(model, "z"))
    assert (target.precision.matrices.shape, target.precision.count) == (shape, count)
    rows = target.region.A.indices // shape[-1]
    assert (np.diff(rows) >= 0).all()


def test_many_rows():
    with pm.Model() as model:
        z = pm.MvNormal("z", MEAN, pm.HalfCauchy("s", 1) * COV, shape=(50_000, 3))
        wall(z[:, :1] > z[:, 1:])
    target = read(model)[1]
    assert isinstance(target.precision, RowsPrecision)
    assert (target.precision.matrices.shape, target.region.A.nnz) == ((1, 3, 3), 200_000)


def test_kronecker_product_survives_observed_entries_and_a_diagonal_likelihood():
    left, table = np.eye(40) + 0.5, np.where(np.arange(3) == 1, 0.7, np.full((40, 3), np.nan))
    with pm.Model() as model:
        y = pm.MatrixNormal("y", np.ones((40, 3)), rowcov=left, colcov=pm.HalfCauchy("s", 1) * COV, observed=table)
        pm.Normal("noisy", y[:, 0], 2, observed=np.zeros(40))
    target = assert_agrees(model, only_block(model))
    assert isinstance(target.precision, KroneckerPrecision)
    np.testing.assert_allclose(target.precision.left, np.linalg.inv(left), atol=1e-12)
    assert (target.precision.added.reshape(40, 3) == [0.25, 0, 0]).all()
    assert (target.region.free == np.isnan(table).ravel()).all()


def test_long_walk_is_sparse():
    with pm.Model() as model:
        z = pm.GaussianRandomWalk("z", sigma=pm.HalfCauchy("s", 1), init_dist=pm.Normal.dist(), shape=100_000)
        wall(z > 0)
    precision = read(model)[1].precision
    assert isinstance(precision, SparsePrecision)
    assert precision.matrix.nnz == 3 * 100_000 - 2
    assert precision.matrix[:3, :3].toarray().tolist() == [[2, -1, 0], [-1, 2, -1], [0, -1, 2]]


PATH = np.eye(70, k=1) + np.eye(70, k=-1)
SPARSE = {
    "ar": (lambda s: pm.AR("z", [0.5, 0.2], s, init_dist=pm.Normal.dist(shape=2), shape=70), 5 * 70 - 6),
    "car": (lambda s: pm.CAR("z", np.zeros(70), PATH, 0.5, s), 3 * 70 - 2),
    "banded tau": (lambda s: pm.MvNormal("z", np.ones(70), tau=3 * np.eye(70) - PATH / (1 + s)), 3 * 70 - 2),
    "hierarchy": (lambda s: pm.Normal("z", pm.Normal("mean"), s, shape=70), 3 * 70 + 1),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse(name):
    with pm.Model() as model:
        SPARSE[name][0](pm.HalfCauchy("s", 1))
    assert assert_agrees(model, only_block(model)).precision.matrix.nnz == SPARSE[name][1]


def test_a_block_too_large_to_hold_is_refused():
    with pm.Model() as model:
        pm.Potential("p", -(pm.Normal("z", shape=100_000).sum() ** 2))
    with pytest.raises(zz.UnsupportedModelError, match=r"z is Gaussian, but too densely coupled.*10,000,000,000"):
        find_blocks(model)


def test_choice_of_variables():
    with pm.Model() as model:
        a, b, c = (pm.Normal(name) for name in "abc")
        pm.Normal("y", a * b + c, observed=1.0)
        assert names(find_blocks(model)) == [["a", "c"], ["b"]]
        wall(b < c)
        assert names(find_blocks(model)) == [["b", "c"]]
        with pytest.warns(UserWarning, match="constraints on b move with c"):
            assert names(find_blocks(model, model.value_vars[:2])) == [["a"], ["b"]]


def test_variables_of_one_block_may_bound_each_other():
    with pm.Model() as model:
        low = pm.HalfNormal("low")
        above = pm.distributions.transforms.Interval(bounds_fn=lambda rng, size, mu, sigma: (mu, None))
        pm.Normal("high", low, shape=2, default_transform=above, initval=[2, 3])
    block = only_block(model, "low", "high")
    assert assert_agrees(model, block, walls=True).region.A.shape == (2, 3)


def test_a_variable_holds_the_transformed_values_of_the_others_fixed():
    with pm.Model() as model:
        above = pm.distributions.transforms.Interval(bounds_fn=lambda rng, size, mu, sigma: (mu, None))
        high = pm.Normal("high", pm.Normal("low"), default_transform=above, initval=2)
        pm.Normal("y", high, 0.5, observed=1.0)
    assert dense(assert_agrees(model, only_block(model, "low"), jacobian=True, walls=False)) == 5


def test_reader_keeps_what_has_not_changed():
    model = probit()
    reader, point = BlockReader(only_block(model)), start(model)
    first = reader.read(point)[0]
    same, x = reader.read(point | {"z": np.full((4, 3), np.nan), "beta": point["beta"].copy()})
    assert same is first
    assert np.isnan(x).all()
    point["beta"] += 1  # in place, as some steps do
    second = reader.read(point)[0]
    assert (second.centre == 1).all()
    assert (second.precision, second.region) == (first.precision, first.region)
    third = reader.read(point | {"s_log__": np.array(1.0)})[0]
    assert third.precision is not first.precision
    assert third.region is first.region


def test_new_data_are_read_or_refused():
    model = probit()
    block = only_block(model)
    reader = BlockReader(block)
    reader.read(start(model))
    pm.set_data({"x": np.arange(4.0), "signs": 1 - 2 * np.eye(4, 3)}, model=model)
    assert (assert_agrees(model, block, reader=reader).region.upper == 0).sum() == 3
    point = start(model)
    pm.set_data({"x": np.ones(5)}, model=model)
    with pytest.raises(zz.UnsupportedModelError, match=r"x had shape \(4,\) and now has shape \(5,\).*new step"):
        reader.read(point)


def test_a_new_index_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", shape=2)[pm.Data("group", [0, 1, 1])], observed=MEAN)
    reader = BlockReader(only_block(model))
    pm.set_data({"group": [0, 1, 1]}, model=model)
    assert reader.read(start(model))[0].precision.diagonal.tolist() == [2, 3]
    pm.set_data({"group": [0, 0, 1]}, model=model)
    with pytest.raises(zz.UnsupportedModelError, match="group serves as an index"):
        reader.read(start(model))


def test_invalid_parameters_are_named():
    with pm.Model() as model:
        rho = pm.Cauchy("rho", 0, 1)
        pm.MvNormal("z", np.zeros(2), pt.stack([[1, rho], [rho, 1]]))
    reader, point = BlockReader(only_block(model)), start(model)
    for value, message in [(np.nan, "rho is NaN"), (2.0, "positive definite"), (2.0, "positive definite")]:
        with pytest.raises(TargetError, match=message):
            reader.read(point | {"rho": np.array(value)})
    np.testing.assert_allclose(dense(reader.read(point)[0]), np.eye(2))


def test_write_is_finite_on_a_wall_and_changes_no_input():
    with pm.Model() as model:
        pm.Uniform("z", 1, 2, shape=3)
    point = start(model)
    moved = BlockReader(only_block(model)).write(point, np.array([1, 1.5, 2]))
    assert np.sign(moved["z_interval__"]).tolist() == [-1, 0, 1]
    assert np.isfinite(moved["z_interval__"]).all()
    assert not point["z_interval__"].any()


@pytest.mark.slow
def test_compiled_reader_agrees_after_pickling(monkeypatch):
    monkeypatch.setattr(program, "MAX_INTERPRETED", 5)
    model = probit()
    block = only_block(model)
    assert_agrees(model, block, reader=cloudpickle.loads(cloudpickle.dumps(BlockReader(block))), walls=True)


@pytest.mark.parametrize("rowcov", [None, np.eye(4) + 0.3])
def test_log_density_is_the_models(rowcov):
    with pm.Model() as model:
        mean, cov = pm.HalfNormal("m", shape=3) * np.ones((4, 1)), pm.HalfCauchy("s", 1) * COV
        z = pm.MvNormal("z", mean, cov) if rowcov is None else pm.MatrixNormal("z", mean, rowcov=rowcov, colcov=cov)
        wall(z > 0)
    block, x = only_block(model, "z"), np.linspace(0.1, 2, 12)
    point = {"m_log__": MEAN, "s_log__": np.array(0.4), "z": x.reshape(4, 3)}
    [ours] = evaluate([block.log_density], {block.x: x} | {v: point[v.name] for v in block.inputs})
    np.testing.assert_allclose(ours, model.compile_logp()(point))


@pytest.mark.parametrize("bug", ["energy", "wall too near", "wall missed"])
def test_the_numerical_check_catches_a_wrong_reading(bug, monkeypatch):
    build_block = search.build_block

    def wrong(terms, proof):
        block = build_block(terms, proof)
        lower = block.arrays.lower + {"wall too near": 0.5, "wall missed": -np.inf}.get(bug, 0)
        object.__setattr__(block, "arrays", block.arrays._replace(lower=lower))
        return block

    if bug == "energy":
        monkeypatch.setattr(block_precision, "_weigh", lambda proof, offsets, weights: offsets)
    monkeypatch.setattr(search, "build_block", wrong)
    with pm.Model() as model:
        wall(pm.Normal("z", MEAN) > 0)
    with pytest.raises(zz.UnsupportedModelError, match="numerical check disagrees"):
        find_blocks(model)


def test_explain():
    model = probit()
    with model:
        pm.Poisson("<count>", 1)
    report = zz.explain(model)
    [block] = report.blocks
    assert block == (("z",), 12, "4 independent rows of 3, with one precision", "12 bounds, from w", ("beta", "s"))
    assert list(report.left) == ["beta", "s", "<count>"]
    for words in ["Block z", "12 bounds, from w", "beta is Gaussian given the rest", "in z it enters a covariance"]:
        assert words in " ".join(repr(report).split())
    assert report.plan and all(
        move.kernel in text for move in report.plan for text in (repr(report), report._repr_html_())
    )
    assert "&lt;count&gt; is discrete" in report._repr_html_()


def test_explain_never_refuses():
    with pm.Model():
        assert repr(zz.explain()).startswith("No block")
        pm.StudentT("heavy", 3)
        assert "MidpointZigzag" in zz.explain().left["heavy"]
        pm.CustomDist("opaque", random=lambda rng, size: rng.normal(size=size))
        assert "cannot give the model's log density" in zz.explain().left["opaque"]


@pytest.mark.slow
def test_blocks_in_turn_sample_the_joint_posterior():
    with pm.Model():
        a, b = pm.HalfNormal("a"), pm.Uniform("b", -1, 2)
        pm.Normal("y", a * b, 0.5, observed=0.7)
        posterior = draw(1500, step=zz.ZigzagNUTS()).posterior
    rng = np.random.default_rng(0)
    prior = np.stack([abs(rng.normal(size=200_000)), rng.uniform(-1, 2, 200_000)], -1)
    weights = scipy.stats.norm.logpdf(0.7, prior.prod(1), 0.5)
    assert_moments(np.stack([posterior["a"], posterior["b"]], -1), prior, weights)
