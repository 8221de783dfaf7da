"""`sample` against closed forms and rejection sampling."""

import copy
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import numpy as np
import pytest
import scipy.sparse
from checks import assert_mean, assert_moments
from scipy.stats import truncexpon, truncnorm, wishart

import pymc_zigzag as zz

zigzags = pytest.mark.parametrize("method", ["nuts", "hmc", "markovian"])
samplers = pytest.mark.parametrize("method", ["nuts", "hmc", "markovian", "gibbs", "auto"])


def run(target, draws=2000, method="nuts", **options):
    return zz.sample(target, draws, method, **{"random_seed": 1, "progressbar": False} | options)


def draws_of(arguments, method, draws=2000, **options):
    """Draws, checked to lie in the region and to have left their inputs alone."""
    before = copy.deepcopy(arguments)
    x = run(zz.TruncatedGaussian(**arguments), draws, method, **options).posterior["x"].to_numpy()
    assert all(np.array_equal(arguments[key], old) for key, old in before.items() if isinstance(old, np.ndarray))
    assert (x >= arguments.get("lower", -np.inf)).all() and (x <= arguments.get("upper", np.inf)).all()
    assert (
        "A" not in arguments
        or (arguments["A"] @ x.reshape(-1, arguments["A"].shape[1]).T <= np.c_[arguments["b"]]).all()
    )
    return x


def rejection(mean, cov, allowed, count=200_000):
    x = np.random.default_rng(0).multivariate_normal(mean, cov, count, method="cholesky")
    return x[allowed(x).all(1)]


@samplers
def test_the_supplements_sixteen_dimensional_orthant(method):
    rng = np.random.default_rng(0)
    mean, cov = rng.normal(0.25, 0.1, 16), wishart.rvs(32, (0.1 * np.eye(16) + 0.9) / 32, random_state=rng)
    x, reference = draws_of({"mean": mean, "cov": cov, "lower": 0}, method, 5000), rejection(mean, cov, lambda x: x > 0)
    assert_moments(x, reference)
    assert_moments(x[..., 1:] - x[..., :1], reference[:, 1:] - reference[:, :1])


@samplers
@pytest.mark.parametrize("precondition", [True, False])
def test_a_polytope_with_bounds_and_a_frozen_coordinate(method, precondition):
    cov = np.array([[1, 0.6, 0.3, 0.4], [0.6, 1.5, -0.2, 0], [0.3, -0.2, 0.8, 0.1], [0.4, 0, 0.1, 1]])
    A, b = np.array([[1.0, 1, 1, 1], [0, -1, 1, 0], [1, -2, 0, 0]]), np.array([3, 0, 0.3])
    bounds = {"lower": np.array([0, -np.inf, -1, 0.5]), "upper": np.array([np.inf, np.inf, np.inf, 0.5])}
    x = draws_of({"mean": np.zeros(4), "cov": cov, "A": A, "b": b} | bounds, method, 4000, precondition=precondition)
    given = 0.5 * cov[3, :3], cov[:3, :3] - np.outer(cov[3, :3], cov[3, :3])
    reference = rejection(*given, lambda x: np.c_[x @ A[:, :3].T < b - A[:, 3] / 2, x > bounds["lower"][:3]])
    assert (x[..., 3] == 0.5).all()
    assert_moments(x[..., :3], reference)


@samplers
def test_many_short_rows(method):
    mean, cov = np.linspace(-1, 1, 22).reshape(11, 2), np.array([[1, 0.7], [0.7, 2]])
    x = draws_of({"mean": mean, "cov": cov, "lower": [0, -np.inf], "upper": [np.inf, 1]}, method, 1500)
    for row, centre in enumerate(mean):
        assert_moments(x[:, :, row], rejection(centre, cov, lambda x: (x - [0, 1]) * [1, -1] > 0, 50_000))


def long_target(layout):
    """Sixty coordinates, enough for windows, and few enough walls for rejection sampling."""
    left, right = 0.6 ** abs(np.subtract.outer(np.arange(20), np.arange(20))), 0.7 * np.eye(3) + 0.3
    if layout == "sparse":
        precision = scipy.sparse.diags_array([-0.6, 1.36, -0.6], offsets=[-1, 0, 1], shape=(60, 60))
        return {"precision": precision}, np.linalg.inv(precision.toarray())
    return {"cov": zz.Kronecker(left, right) if layout == "kronecker" else np.kron(left, right)}, np.kron(left, right)


@samplers
@pytest.mark.parametrize("layout", ["dense", "kronecker", "sparse"])
@pytest.mark.slow
def test_long_rows_in_windows(method, layout):
    (matrix, cov), lower = long_target(layout), np.where(np.arange(60) % 20 == 1, 0, -np.inf)
    A = scipy.sparse.csr_array(([1.0, -1, 1, 2, -1], ([0, 0, 1, 1, 1], [4, 5, 5, 30, 59])), (2, 60))
    x = draws_of({"mean": np.zeros(60), "lower": lower, "A": A, "b": np.zeros(2)} | matrix, method, 3000)
    reference = rejection(np.zeros(60), cov, lambda x: np.c_[x > lower, x @ A.T < 0], 400_000)
    assert_moments(x, reference)
    # An error spread over all coordinates shows in the energy first.
    energies = (((y @ np.linalg.inv(cov)) * y).sum(-1) for y in (x, reference))
    assert_moments(*energies)


@samplers
@pytest.mark.parametrize("joined", [False, True])
def test_rows_with_their_own_covariances_and_faces(method, joined):
    mean, covs = np.array([[0, 0.5], [1, -1], [0.2, 0]]), np.array([[[1, r], [r, 2]] for r in (0.9, -0.5, 0)])
    A = np.array([[0, 0, 0, 0, 1.0, 1], [1, -1, 0, 0, 0, joined]])
    x = draws_of({"mean": mean, "cov": covs, "lower": [-1, -np.inf], "A": A, "b": np.zeros(2)}, method)
    cov = scipy.linalg.block_diag(*covs)
    assert_moments(x, rejection(mean.ravel(), cov, lambda x: np.c_[x[:, ::2] > -1, x @ A.T < 0]).reshape(-1, 3, 2))


@samplers
@pytest.mark.parametrize(
    ("mean", "sd", "lower", "upper"),
    [
        pytest.param(0, 1, [0.5], np.inf, id="one dimension"),
        pytest.param(0, 1, [40, 40, -np.inf], [np.inf, 41, -100], id="far tails"),
        pytest.param(0, np.logspace(-8, 8, 5), 0, np.inf, id="wild scales"),
        pytest.param([5e7, -3e7], 0.01, [5e7, -np.inf], [np.inf, -3e7], id="far from the origin"),
    ],
)
def test_hard_independent_coordinates(method, mean, sd, lower, upper):
    mean, sd, lower, upper = np.broadcast_arrays(mean, sd, lower, upper)
    x = draws_of({"mean": mean, "cov": np.diag(sd**2.0), "lower": lower, "upper": upper}, method)
    law = truncnorm((lower - mean) / sd, (upper - mean) / sd)
    assert_mean((x - mean) / sd, law.mean())
    assert_mean(((x - mean) / sd - law.mean()) ** 2, law.var())


@samplers
def test_a_million_deviations_out_is_exponential(method):
    x = draws_of({"mean": np.array([-1e6]), "cov": np.eye(1), "lower": 0}, method, tune=0)
    assert_mean(x * 1e6, 1)


@samplers
def test_narrow_boxes_are_uniform_and_independent(method):
    x = draws_of({"mean": np.zeros(2), "cov": np.eye(2), "lower": 0, "upper": 1e-9}, method) * 1e9 - 0.5
    assert_mean(np.dstack([x, x**2, x.prod(-1), (x**2).prod(-1)]), [0, 0, 1 / 12, 1 / 12, 0, 1 / 144])


@samplers
def test_a_nearly_singular_covariance(method):
    cov = np.array([[1, 1 - 1e-10, 0.3], [1 - 1e-10, 1, 0.3], [0.3, 0.3, 1]])
    result = run(zz.TruncatedGaussian(np.zeros(3), cov=cov, lower=0), 1000, method)
    x, reference = result.posterior["x"].to_numpy(), rejection(np.zeros(3), cov, lambda x: x > 0)
    assert_moments(*(y @ [[1, 1e5, 0], [0, -1e5, 0], [0, 0, 1]] for y in (x, reference)))
    assert result.sample_stats["zigzag_events"].mean() < 50  # along the axes zigzag would take 100,000


@pytest.mark.parametrize("method", ["nuts", "hmc", "markovian", "auto"])
def test_a_thin_slanted_slab(method):
    A = np.array([[1.0, -2], [-1, 2]])
    x = draws_of({"mean": np.zeros(2), "cov": np.eye(2), "A": A, "b": np.array([1e-8, 0])}, method, 1000)
    along, across = x @ [2, 1] / 5**0.5, x @ A[0] * 1e8
    assert_mean(np.dstack([along, along**2, across]), [0, 1, 0.5])


@samplers
def test_a_singular_precision_on_a_bounded_region(method):
    """The difference is Gaussian and the sum is uniform."""
    A = np.array([[1.0, 1], [-1, -1]])
    x = draws_of(
        {"mean": np.zeros(2), "precision": np.array([[1.0, -1], [-1, 1]]), "A": A, "b": np.array([3, 0])}, method
    )
    total, gap = x.sum(-1), x[..., 0] - x[..., 1]
    assert_mean(np.dstack([total, total**2, gap, gap**2]), [1.5, 3, 0, 1])


@samplers
def test_a_flat_simplex_with_a_repeated_face(method):
    arguments = {"mean": np.zeros(3), "precision": np.zeros((3, 3)), "lower": 0, "A": np.ones((3, 3)), "b": np.ones(3)}
    assert_moments(draws_of(arguments, method), np.random.default_rng(0).dirichlet(np.ones(4), 100_000)[:, :3])


@pytest.mark.parametrize("layout", ["sparse", "walk", "kronecker"])
@pytest.mark.slow
def test_large_structured_targets_have_the_right_energy(layout):
    """With no walls the energy is half a chi-square."""
    d, inner = 600, np.linalg.inv(0.5 * np.eye(6) + 0.5)
    middle = 1.64 if layout != "walk" else 1.601
    band = scipy.sparse.diags_array([-0.8, middle, -0.8], offsets=[-1, 0, 1], shape=(d, d)).tocsr()
    given = zz.Kronecker(band[:100, :100].toarray(), inner) if layout == "kronecker" else band
    matrix = scipy.sparse.kron(band[:100, :100], inner) if layout == "kronecker" else band
    x = draws_of({"mean": np.zeros(d), "precision": given}, "hmc", 150, tune=30)
    assert_mean([((matrix @ chain.T).T * chain).sum(1) for chain in x], d, min_ess=30)


@pytest.mark.slow
def test_refreshment_turns_hamiltonian_zigzag_into_markovian():
    """The paper's main theorem, seen in the distance that a path covers along a ridge."""
    target = zz.TruncatedGaussian(np.zeros(16), cov=0.1 * np.eye(16) + 0.9)

    def squared_jumps(method, **options):
        x = run(target, 3000, method, time=4.0, precondition=False, tune=100, **options).posterior["x"]
        return np.diff(x.mean("x_dim_0"), axis=1) ** 2

    markovian = squared_jumps("markovian")
    error = markovian.std() / markovian.size**0.5
    assert_mean(squared_jumps("hmc", refresh=0.01), markovian.mean(), error)
    assert squared_jumps("hmc").mean() > squared_jumps("hmc", refresh=0.5).mean() > markovian.mean() + 5 * error


def test_refreshment_keeps_the_target():
    x = draws_of({"mean": np.array([-1e4]), "cov": 1e4 * np.eye(1), "lower": 0, "upper": 2}, "hmc", refresh=0.3)
    assert_mean(x, truncexpon.mean(2))


ORTHANT = zz.TruncatedGaussian(np.zeros(3), cov=0.5 * np.eye(3) + 0.5, lower=0)


@zigzags
def test_a_given_time_is_used_as_it_is(method):
    """At unit speed, a coordinate that does not turn moves by the time: in a tree, by a whole multiple of it."""
    result = run(zz.TruncatedGaussian(np.zeros(100), np.eye(100), lower=0), 50, method, time=0.01, precondition=False)
    assert (result.sample_stats["zigzag_time"] == 0.01).all()
    steps = abs(np.diff(result.posterior["x"], axis=1)) / 0.01
    straight = steps.max(-1) if method == "nuts" else steps
    assert np.median(abs(straight - straight.round())) < 1e-9 and np.median(straight) > 0.5
    assert steps.max() < (2**10 if method == "nuts" else 1 + 1e-9)


def test_a_frozen_row_ends_its_tree_at_once():
    target = zz.TruncatedGaussian(np.zeros((2, 2)), np.eye(2), lower=[[1], [0]], upper=[[1], [np.inf]])
    result = run(target, 50)
    assert result.sample_stats["zigzag_tree_depth"].max() < 7 and (result.posterior["x"][:, :, 0] == 1).all()


def test_tuning_stops():
    times = run(ORTHANT, 200).sample_stats["zigzag_time"]
    assert (times == times[:, :1].to_numpy()).all()


def test_trees_that_keep_meeting_the_depth_limit_warn():
    with pytest.warns(UserWarning, match="depth limit.*`time`"):
        result = run(ORTHANT, 30, time=1e-6, tune=0, chains=1)
    assert result.sample_stats["zigzag_reached_max_depth"].all()


@samplers
def test_threads_do_not_change_the_draws(method):
    target = zz.TruncatedGaussian(np.zeros((3000, 3)), cov=0.5 * np.eye(3) + 0.5, lower=0)
    one, three = (run(target, 3, method, tune=5, chains=1, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.posterior["x"], three.posterior["x"])
    np.testing.assert_array_equal(one.sample_stats["zigzag_events"], three.sample_stats["zigzag_events"])
    assert np.unique(one.posterior["x"]).size == 27_000


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.slow
def test_an_executor_does_not_change_the_draws(kind, request):
    expected = run(ORTHANT, 100, chains=3)
    if kind == "dask":
        from distributed import Client

        client = Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
        request.addfinalizer(client.close)
        executor = client.get_executor()
    else:
        executor = (
            ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        )
    with executor:
        result = run(ORTHANT, 100, chains=3, executor=executor)
    np.testing.assert_array_equal(result.posterior["x"], expected.posterior["x"])
    np.testing.assert_array_equal(result.sample_stats["zigzag_events"], expected.sample_stats["zigzag_events"])
    assert len(np.unique(result.posterior["x"][:, 0, 0])) == 3


def test_the_result_is_ready_for_arviz():
    result = zz.sample(ORTHANT, 200, random_seed=1)
    assert list(az.summary(result).index) == ["x[0]", "x[1]", "x[2]"]
    assert result.sample_stats["zigzag_events"].shape == (2, 200)
