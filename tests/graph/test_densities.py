"""PyMC's distributions and PyTensor's linear operations: each is read rightly, or refused with a reason."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from graph_oracle import COV, MEAN, assert_agrees, no_compilation, only_block  # noqa: F401
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pymc.distributions import transforms
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_zigzag import UnsupportedModelError
from pymc_zigzag.graph import find_blocks

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::FutureWarning")

CHOL = np.linalg.cholesky(COV)
PAIR = np.array([[1.0, 0.5], [0.5, 2.0]])
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
TABLE = np.array([[0.5, np.nan, 0.1], [np.nan, np.nan, -0.7]])
GRID = np.linspace(0, 3, 4)[:, None]


def scale(name="s"):
    return pm.HalfCauchy(name, 1)


def shift(shape=()):
    return pm.StudentT("m", 4, shape=shape)


def lkj_correlation():
    if int(pm.__version__.split(".")[0]) >= 6:
        return pm.LKJCorr("R", n=3, eta=2)
    return pt.linalg.cholesky(pm.LKJCorr("R", n=3, eta=2, return_matrix=True))


def latent_gp(gp):
    f = gp(cov_func=scale() * pm.gp.cov.Matern32(1, ls=1.0))
    pm.Normal("y", f.prior("f", GRID), 0.5, observed=GRID[:, 0])


PRIORS = {
    "scalar": lambda: pm.Normal("z", shift(), scale()),
    "cube": lambda: pm.Normal("z", shift(2), tau=scale(), shape=(2, 3, 2)),
    "cov": lambda: pm.MvNormal("z", shift(3), cov=scale() * COV),
    "tau": lambda: pm.MvNormal("z", MEAN, tau=scale() * COV, shape=(2, 3)),
    "diagonal_cov": lambda: pm.MvNormal("z", MEAN, cov=scale() * np.diag([1.0, 2, 3])),
    "square_root_as_chol": lambda: pm.MvNormal("z", MEAN, chol=scale() * COV),
    "upper_chol": lambda: pm.MvNormal("z", MEAN, chol=CHOL.T, lower=False),
    "batched": lambda: pm.MvNormal("z", MEAN, cov=pt.stack([COV, scale() * COV]), shape=(2, 2, 3)),
    "lkj_cov": lambda: pm.MvNormal(
        "z", MEAN, chol=pm.LKJCholeskyCov("L", n=3, eta=2, sd_dist=pm.HalfNormal.dist())[0], shape=(4, 3)
    ),
    "lkj_corr": lambda: pm.MvNormal("z", MEAN, chol=lkj_correlation(), shape=(4, 3)),
    "half_normal": lambda: pm.HalfNormal("z", scale(), shape=2),
    "truncated_normal": lambda: pm.TruncatedNormal("z", shift(), scale(), lower=[-1, -np.inf], upper=[1, 0.5]),
    "truncated": lambda: pm.Truncated("z", pm.Normal.dist(shift(), 2), upper=1, shape=2),
    "truncated_exponential": lambda: pm.Truncated("z", pm.Exponential.dist(scale()), lower=0.1, upper=2, shape=2),
    "uniform": lambda: pm.Uniform("z", -1, scale(), shape=2),
    "flat": lambda: pm.Normal("y", pm.Flat("z", shape=3), scale(), observed=MEAN),
    "half_flat": lambda: pm.Normal("y", pm.HalfFlat("z", shape=3), scale(), observed=MEAN),
    "exponential": lambda: pm.Normal("y", pm.Exponential("z", scale(), shape=3), observed=MEAN),
    "untransformed": lambda: pm.HalfNormal("z", shape=2, default_transform=None),
    "log_odds": lambda: pm.Normal("z", 0.5, default_transform=transforms.logodds),
    "softplus": lambda: pm.Normal("z", 0.5, default_transform=transforms.log_exp_m1),
    "descending": lambda: pm.Normal("z", [3, 2, 1], transform=transforms.Ordered(positive=True, ascending=False)),
    "positive_ordered": lambda: pm.HalfNormal("z", shape=3, transform=transforms.ordered, initval=[1, 2, 3]),
    "uniform_ordered": lambda: pm.Uniform("z", -2, 3, shape=3, transform=transforms.ordered, initval=[0, 1, 2]),
    "capped_ordered": lambda: pm.TruncatedNormal(
        "z", upper=3, shape=3, transform=transforms.ordered, initval=[2, 1, 0]
    ),
    "matrix": lambda: pm.MatrixNormal("z", shift() * np.ones((2, 3)), rowcov=PAIR, colchol=scale() * CHOL),
    "kronecker": lambda: pm.KroneckerNormal("z", np.ones(12), covs=[PAIR, scale() * COV, PAIR]),
    "noisy_kronecker": lambda: pm.KroneckerNormal("z", np.ones(6), covs=[PAIR, COV], sigma=scale()),
    "walk": lambda: pm.GaussianRandomWalk("z", shift(), scale(), init_dist=pm.Normal.dist(1, 2), shape=(2, 4)),
    "vector_walk": lambda: pm.MvGaussianRandomWalk(
        "z", MEAN, cov=scale() * COV, init_dist=pm.MvNormal.dist(MEAN, COV), steps=2
    ),
    "ar": lambda: pm.AR("z", shift(3), scale(), constant=True, init_dist=pm.Normal.dist(shape=2), shape=6),
    "euler": lambda: pm.EulerMaruyama(
        "z", 0.1, lambda x, a: (-a * x, 1.0), (scale(),), init_dist=pm.Normal.dist(), steps=3, initval=np.zeros(4)
    ),
    "car": lambda: pm.CAR("z", np.ones(4), RING, pm.Beta("alpha", 2, 2), scale()),
    "sparse_car": lambda: pm.CAR("z", np.ones(4), scipy.sparse.csr_matrix(RING * 1.0), 0.5, scale()),
    "icar": lambda: pm.ICAR("z", RING, scale(), zero_sum_stdev=0.1),
    "zero_sum": lambda: pm.Normal("y", pm.ZeroSumNormal("z", scale(), shape=3), observed=MEAN),
    "zero_sum_table": lambda: pm.ZeroSumNormal("z", n_zerosum_axes=2, shape=(3, 3)),
    "custom_logp": lambda: pm.CustomDist("z", scale(), logp=lambda z, s: -s * z**2 + z, shape=2),
    "custom_dist": lambda: pm.CustomDist("z", scale(), dist=lambda s, size: 1 + s * pm.Normal.dist(size=size), shape=2),
    "observed_rows": lambda: pm.MvNormal("y", pm.Normal("z", shape=3), cov=scale() * COV, observed=np.eye(3)),
    "observed_table": lambda: pm.MatrixNormal(
        "y", np.ones((2, 1)) * pm.Normal("z", shape=3), rowcov=PAIR, colcov=scale() * COV, observed=np.eye(2, 3)
    ),
    "observed_log_normal": lambda: pm.LogNormal("y", pm.Normal("z"), scale(), observed=[1.0, 2]),
    "nothing_censored": lambda: pm.Censored("y", pm.Normal.dist(pm.Normal("z")), lower=-1, upper=None, observed=MEAN),
    "scaled_likelihood": lambda: pm.Normal("y", pm.Normal("z"), observed=MEAN, total_size=30),
    "child_with_a_moving_range": lambda: pm.Uniform("child", (z := pm.Normal("z")) - 1, z + 2),
}

UNNAMED = {
    "imputed": lambda: pm.Normal("y", shift(3), scale(), observed=TABLE),
    "imputed_truncated": lambda: pm.TruncatedNormal("y", shift(), scale(), lower=-1, observed=TABLE),
    "imputed_rows": lambda: pm.MvNormal("y", shift(3), cov=scale() * COV, observed=TABLE),
    "imputed_table": lambda: pm.MatrixNormal("y", np.ones((2, 3)), rowcov=PAIR, colcov=scale() * COV, observed=TABLE),
    "gp": lambda: latent_gp(pm.gp.Latent),
    "hsgp": lambda: latent_gp(lambda cov_func: pm.gp.HSGP(m=[5], c=2.0, cov_func=cov_func)),
    "hierarchy": lambda: pm.Normal("y", pm.Normal("a", pm.Normal("b"), scale(), shape=2)[[0, 1, 1]], observed=MEAN),
}


def inner_graph(z):
    dummy = z.type()
    return OpFromGraph([dummy], [2 * dummy[::-1] + 1])(z)


# Each maps a 2 by 3 table z, and a parameter s, to something affine.
AFFINE = {
    "dot": lambda z, s: pt.dot(s * PAIR, z) @ MEAN,
    "batched_matmul": lambda z, s: pt.stack([PAIR, s * PAIR]) @ z @ COV,
    "einsum": lambda z, s: pt.einsum("ij,jk,i->k", z, s * COV, PAIR[0]),
    "tensordot": lambda z, s: pt.tensordot(z, s * np.arange(12.0).reshape(3, 2, 2) / 9, [[0, 1], [1, 0]]),
    "outer": lambda z, s: pt.outer(z[0], pt.as_tensor(MEAN)),
    "kron": lambda z, s: pt.linalg.kron(PAIR, z),
    "solve": lambda z, s: pt.linalg.solve(CHOL + s * np.eye(3, k=1), z, b_ndim=1),
    "triangular_solve": lambda z, s: pt.linalg.solve_triangular(s * COV, z.T, lower=False, unit_diagonal=True),
    "cho_solve": lambda z, s: pt.linalg.cho_solve((s * CHOL, True), z[0]),
    "cumsum": lambda z, s: z.cumsum(0) + z.cumsum(-1) + z.cumsum().reshape((2, 3)),
    "moments": lambda z, s: z - z.mean(1, keepdims=True) + pt.diff(z, n=2),
    "indexing": lambda z, s: z[[1, 1, 0], ::-1][:, np.array([True, False, True])] + z[-1, 0],
    "take_along_axis": lambda z, s: pt.take_along_axis(z, np.array([[2], [0]]), 1),
    "set": lambda z, s: z[0, 1:].set(s * z[1, 0])[[1], [2]].set(4.0),
    "inc": lambda z, s: z[:, 1].inc(z[0, 0])[[0, 0]].inc(s * z)[[1, 1], [0, 0]].inc(z[0, 1:]),
    "join_split": lambda z, s: pt.concatenate([*pt.split(z, [1, 2], n_splits=2, axis=1)[::-1], s * PAIR], axis=-1),
    "repeat_tile": lambda z, s: pt.repeat(z[0], [1, 0, 2]) + pt.tile(z[1, :1], 3) + pt.roll(z[0], 1),
    "diagonals": lambda z, s: pt.diag(z[0]) + pt.trace(z) + pt.tril(z.T @ np.ones((2, 3))),
    "pad": lambda z, s: pt.pad(z, 1, mode="edge"),
    "convolve": lambda z, s: pt.signal.convolve1d(z, s * PAIR[0]) + pt.signal.convolve1d(MEAN[:2], z, "valid").sum(),
    "sparse": lambda z, s: pytensor.sparse.dot(z, pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(CHOL))),
    "structured": lambda z, s: pytensor.sparse.structured_dot(
        s * pytensor.sparse.as_sparse_variable(scipy.sparse.csc_matrix(CHOL)), z.T
    ),
    "mask": lambda z, s: pt.where(np.isnan(TABLE), z, s) + pt.switch(s > 1, z, -z),
    "nan_behind_a_mask": lambda z, s: pt.where(pt.isnan(y := pytensor.shared(TABLE)), 0, y * z - y),
    "inner_graph": lambda z, s: inner_graph(z),
    "vectorised": lambda z, s: pt.vectorize(lambda row: row[::-1] * row.shape[0], "(n)->(n)")(z),
    "shape_only": lambda z, s: z / pt.exp(pt.ones_like(z) * z.shape[0]),
    "disjoint_product": lambda z, s: pt.stack([z[0, 0], s]) * pt.stack([s, z[1, 1]]),
    "chosen_by_a_variable": lambda z, s: (
        z[0][pm.Categorical("k", [0.1, 0.2, 0.7], shape=4)] + z[pm.Bernoulli("j", 0.9), 1]
    ),
    "long_loop": lambda z, s: sum(z[0, 0] / 250 for _ in range(250)),
}

QUADRATIC = {
    "form": lambda z, s: -z[0] @ (s * CHOL) @ z[0] + z[1].dot(MEAN),
    "cross_terms": lambda z, s: -(z[0] - 1) * (z[1] + s) / 4,
    "trace": lambda z, s: -pt.trace(z @ COV @ z.T),
    "einsum": lambda z, s: -pt.einsum("ni,ij,nj->", z, COV, z),
    "norm": lambda z, s: -(pt.linalg.norm(z[0] - s) ** 2) - abs(z) ** 2,
    "variance": lambda z, s: -z.var(),
    "three_factors": lambda z, s: -pt.mul(z, s, z),
    "nan_behind_a_mask": lambda z, s: pt.where(pt.isnan(y := pytensor.shared(TABLE)), 0, -((y - z / y) ** 2)),
    "logp": lambda z, s: pm.logp(pm.MvNormal.dist(MEAN, s * COV), z),
    "log_of_exp": lambda z, s: pt.log(pt.exp(-(z**2))),
}


class Dot(Op):
    """Not what its name says."""

    def make_node(self, a, b):
        return Apply(self, [pt.as_tensor(a), b], [b.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.minimum(inputs[0] @ inputs[1], 40)


def observe(mean):
    return pm.Normal("culprit", mean, observed=MEAN)


REFUSED = {
    "weight_that_starts_at_zero": (lambda z: observe(z + shift() * z**2), "power above two"),
    "data_that_are_zero_now": (lambda z: observe(z + pm.Data("w", 0.0) * pt.exp(z)), "exp"),
    "curves_that_do_not_cancel": (lambda z: observe(pt.exp(z[0]) - pt.exp(z[1])), "exp"),
    "cubic": (lambda z: pm.Potential("culprit", 1e-30 * z**3), "pow"),
    "clip": (lambda z: observe(pt.clip(z, -40, 40)), "clip"),
    "rounding": (lambda z: observe(z.astype("int64")), "cast"),
    "sort": (lambda z: observe(pt.sort(z)), "sort"),
    "cumprod": (lambda z: observe(z.cumprod()), "`cumprod`"),
    "index": (lambda z: observe(z[z.argmax()]), "index"),
    "mask_of_itself": (lambda z: observe(z[z > -40].sum()), "shape|index"),
    "moving_slice": (lambda z: observe(z[: pm.DiscreteUniform("k", 1, 3)].sum()), "shape"),
    "scale": (lambda z: pm.Normal("culprit", 0, z + 40, observed=MEAN), "divisor|enters `pm.Normal`"),
    "covariance": (lambda z: pm.MvNormal("culprit", MEAN, COV * (z[0] + 40), observed=MEAN), "covariance"),
    "curved_mean": (lambda z: pm.MvNormal("culprit", z**2, COV, observed=MEAN), "nonlinearly"),
    "normalising_constant": (
        lambda z: pm.TruncatedNormal("culprit", z, 1, lower=-40, observed=MEAN),
        "enters `pm.TruncatedNormal`",
    ),
    "censored": (
        lambda z: pm.Censored("culprit", pm.Normal.dist(z), lower=-0.4, upper=None, observed=MEAN),
        "enters `pm.Censored`.*zz.CensoredMvNormal",
    ),
    "probit": (lambda z: pm.Bernoulli("culprit", pm.math.invprobit(z), observed=[1, 0, 1]), "erf"),
    "laplace": (lambda z: pm.Laplace("culprit", z, 1, observed=MEAN), "enters `pm.Laplace`"),
    "ordinal": (lambda z: pm.OrderedProbit("culprit", z, np.array([0.0, 1]), observed=[1, 0, 2]), "pm.OrderedProbit"),
    "softmax": (lambda z: pm.Categorical("culprit", pt.special.softmax(z), observed=1), "`softmax`.*`pm.Categorical`"),
    "inside_censoring": (
        lambda z: pm.Censored("culprit", pm.Normal.dist(pt.sin(z)), lower=-0.4, upper=None, observed=MEAN),
        "`sin`, on its way into `pm.Censored`|enters `pm.Censored`",
    ),
    "ranks": (lambda z: pm.Potential("culprit", pt.switch(pt.eq(z.argsort(), [2, 0, 1]), 0, -np.inf)), "`argsort`"),
    "root_squared": (lambda z: observe(pt.sqrt(z + 40) ** 2), "sqrt"),
    "custom_operation": (lambda z: observe(Dot()(COV, z)), "custom operation"),
    "scan": (lambda z: observe(pytensor.scan(lambda a: 2 * a, z, return_updates=False)), "scan"),
    "minibatch": (
        lambda z: pm.Normal("culprit", z[0], observed=pm.Minibatch(np.arange(9.0), batch_size=3), total_size=9),
        "random draw",
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_distribution(name):
    with pm.Model() as model:
        PRIORS[name]()
    assert_agrees(model, only_block(model, "z"))


@pytest.mark.parametrize("name", UNNAMED)
def test_variable_that_pymc_makes(name):
    with pm.Model() as model:
        UNNAMED[name]()
    block = only_block(model)
    assert set(block.names) == {rv.name for rv in model.free_RVs if rv.type.shape != (0,)} - {"m", "s"}
    assert_agrees(model, block)


def test_log_normal_is_gaussian_in_its_logarithm():
    with pm.Model() as model:
        z = pm.LogNormal("z", shift(), scale(), shape=3)
        pm.Potential("w", pt.switch(z < 2, 0, -np.inf))
    target = assert_agrees(model, only_block(model), jacobian=True, walls=True)
    np.testing.assert_allclose(target.region.upper, np.log(2))


@pytest.mark.parametrize("name", [*AFFINE, *(f"quadratic {name}" for name in QUADRATIC)])
def test_operation(name):
    with pm.Model() as model:
        z, s = pm.Normal("z", shape=(2, 3)), scale()
        if name in AFFINE:
            pm.Potential("term", -((AFFINE[name](z, s) - 0.3) ** 2) / 50)
        else:
            pm.Potential("term", QUADRATIC[name.split()[1]](z, s))
    assert_agrees(model, only_block(model, "z"))


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(name):
    add, reason = REFUSED[name]
    with pm.Model() as model:
        add(pm.Normal("z", shape=3))
    with pytest.raises(UnsupportedModelError, match=f"z is not Gaussian.*in culprit it .*({reason})"):
        find_blocks(model, model.value_vars[:1])


def test_only_smooth_densities_in_boxes_are_sent_to_the_midpoint_step():
    def message(allowed, prior=lambda: pm.StudentT("z", 3, shape=2)):
        with pm.Model() as model:
            pm.Potential("w", pt.switch(allowed(prior()), 0, -np.inf))
        with pytest.raises(UnsupportedModelError) as caught:
            find_blocks(model)
        return str(caught.value)

    assert "zz.MidpointZigzag" in message(lambda z: z > 0)
    assert "Midpoint" not in message(lambda z: z.sum() > 0)
    assert "Midpoint" not in message(lambda z: z > 0, lambda: pm.Laplace("z", 0, 1))


@pytest.mark.parametrize(("prior", "reason"), [("Poisson", "discrete"), ("Exponential", "floatX")])
def test_variables_of_other_types_are_refused(prior, reason):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        getattr(pm, prior)("z", 1)
        with pytest.raises(UnsupportedModelError, match=reason):
            find_blocks(model, model.value_vars)


# Maps of 3 by 3 tables, given a second table and a parameter.
STEPS = [
    lambda a, b, s: a.T,
    lambda a, b, s: a - b / 2,
    lambda a, b, s: a * s + 0.1,
    lambda a, b, s: a * np.tri(3),
    lambda a, b, s: a @ (CHOL * s),
    lambda a, b, s: (COV + s * np.eye(3, k=1)) @ a / 2,
    lambda a, b, s: a[[2, 0, 0]],
    lambda a, b, s: a[1].set(b[:, 0]),
    lambda a, b, s: a[[0, 0]].inc(b[1:]),
    lambda a, b, s: a.cumsum(1) / 2,
    lambda a, b, s: a - a.mean(0),
    lambda a, b, s: pt.switch(s * COV > 0.2, a, b),
    lambda a, b, s: pt.concatenate([a[:1], b[1:]]),
]


@settings(max_examples=10, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 5)), min_size=2, max_size=6))
@pytest.mark.slow
def test_random_affine_expressions(steps):
    with pm.Model() as model:
        tables, s = [pm.Normal("z", shape=(3, 3))], pm.Normal("s")
        for step, other in steps:
            tables.append(step(tables[-1], tables[other % len(tables)], s))
        pm.Potential("energy", -tables[-1] * (tables[-2] + 1) / 10)
        pm.Potential("wall", pt.switch((tables[-1][0] < 1) & (abs(tables[-2][1, 1]) <= 2), 0, -np.inf))
    assert_agrees(model, only_block(model, "z"))
