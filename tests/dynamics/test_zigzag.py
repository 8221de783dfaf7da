"""The tuned event loop against its plain twin, and the laws that any Hamiltonian flow obeys."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import plain
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from interrupts import ctrl_c_after

import pymc_zigzag as zz
from pymc_zigzag.dynamics.zigzag.all_rows import move
from pymc_zigzag.dynamics.zigzag.batched import move_abreast
from pymc_zigzag.dynamics.zigzag.workspace import ZigzagWorkspace
from pymc_zigzag.errors import EventLimitError
from pymc_zigzag.jit.compiler import entry, raw
from pymc_zigzag.jit.random import new_seed
from pymc_zigzag.targets.gaussian import unwrap
from pymc_zigzag.targets.precision import KroneckerPrecision
from pymc_zigzag.targets.target import Region, Target
from pymc_zigzag.transitions.exact import UNIT_TARGET

SHORT = ["dense 1", "dense 5", "dense 30", "rows 7 3", "rows-shared 6 4", "kronecker 4 3", "sparse 20"]
LONG = ["dense 131", "rows 2 60", "kronecker 23 5", "kronecker 3 41", "kronecker 70 1", "sparse 300"]


def spd(rng, size):
    factor = rng.normal(size=(size, size + 3))
    return factor @ factor.T / (size + 3) + 0.2 * np.eye(size)


def random_case(layout, faces, seed):
    """A target with every kind of bound, the same as plain arrays, and a state."""
    rng, (kind, *sizes) = np.random.default_rng(seed), layout.split()
    shape = tuple(map(int, sizes))
    d = int(np.prod(shape))
    if kind == "kronecker":
        factors = [spd(rng, size) for size in shape]
        given, dense = zz.Kronecker(*factors), np.kron(*factors)
    elif kind.startswith("rows"):
        given = spd(rng, shape[1]) if "shared" in kind else np.array([spd(rng, shape[1]) for _ in range(shape[0])])
        dense = scipy.linalg.block_diag(*np.broadcast_to(given, (*shape, shape[1])))
    elif kind == "sparse":
        factor = scipy.sparse.random_array((d, d), density=2 / d, rng=rng) - scipy.sparse.eye_array(d)
        given = factor @ factor.T
        dense = given.toarray()
    else:
        given = dense = spd(rng, d)
    mean, x, p = rng.normal(size=d), rng.normal(size=d), rng.laplace(size=d)
    lower, upper = (x + side * np.where(rng.random(d) < 0.5, np.inf, rng.exponential(size=d)) for side in (-1, 1))
    frozen = rng.random(d) < 0.1
    lower[frozen] = upper[frozen] = x[frozen]
    A = rng.normal(size=(d // 2 + 1 if faces else 0, d))
    A *= rng.random(A.shape) < 3 / d
    if kind.startswith("rows") and faces:
        A = rng.normal(size=A.shape) * (np.arange(d) // shape[1] == rng.integers(shape[0], size=(len(A), 1)))
    b = A @ x + rng.exponential(0.5, len(A))
    target = zz.TruncatedGaussian(
        mean.reshape(shape), given, lower=lower.reshape(shape), upper=upper.reshape(shape), A=A, b=b
    )
    return target, (mean, dense, lower, upper, A, b), x.reshape(shape), p.reshape(shape)


def assert_same_turns(path, turns):
    ours, theirs = np.lexsort((path.coordinates, path.times.round(7))), np.lexsort((turns[:, 1], turns[:, 0].round(7)))
    np.testing.assert_array_equal(path.coordinates[ours], turns[theirs, 1])
    np.testing.assert_allclose(path.times[ours], turns[theirs, 0], atol=1e-8, rtol=0)


@pytest.mark.parametrize("faces", [False, True])
@pytest.mark.parametrize("layout", SHORT + LONG)
def test_hamiltonian_zigzag_matches_the_plain_loop_event_by_event(layout, faces):
    target, arrays, x, p = random_case(layout, faces, 1)
    # Rounding differences grow along the way, and fastest among dense faces.
    time = 8.0 if x.size < 10 else 0.4 if faces and layout == "rows 2 60" else 1.0
    end, momentum, events, turns = plain.zigzag(*arrays, x.ravel(), p.ravel(), time)
    got = zz.hamiltonian_zigzag(target, x, p, time)
    assert got[2] == events > 0
    np.testing.assert_allclose(got[0].ravel(), end, atol=1e-8)
    np.testing.assert_allclose(got[1].ravel(), momentum, atol=1e-8)
    path = zz.record_trajectory(target, x, p, time)
    assert_same_turns(path, turns)
    np.testing.assert_allclose(path.positions(time), end, atol=1e-8)


@pytest.mark.parametrize("faces", [False, True])
@pytest.mark.parametrize("layout", ["dense 5", "dense 30", "kronecker 3 4", "sparse 20"])
def test_markovian_zigzag_matches_the_plain_loop_event_by_event(layout, faces):
    target, arrays, x, p = random_case(layout, faces, 2)
    stream = plain.SplitMix(new_seed(np.random.default_rng(5)))
    turns = plain.zigzag(*arrays, x.ravel(), p.ravel(), 4.0, stream)[3]
    assert len(turns) > 5
    assert_same_turns(zz.record_trajectory(target, x, p, 4.0, markovian=True, random_seed=5), turns)


@pytest.mark.parametrize("shape", [(4, 3), (30, 4), (4, 30)])
def test_speeds_and_an_added_diagonal_match_the_rescaled_plain_loop(shape):
    rng = np.random.default_rng(3)
    left, right, d = spd(rng, shape[0]), spd(rng, shape[1]), np.prod(shape)
    added, speeds, x = rng.exponential(size=(3, d))
    mean, p, lower, upper = rng.normal(size=d), rng.laplace(size=d) / speeds, np.zeros(d), np.full(d, np.inf)
    scaled = (np.kron(left, right) + np.diag(added)) * np.outer(speeds, speeds)
    expected = plain.zigzag(mean / speeds, scaled, lower, upper, np.zeros((0, d)), 0, x / speeds, p * speeds, 1.0)
    workspace = ZigzagWorkspace()
    target = Target(KroneckerPrecision(left, right, added), mean, np.zeros(d), Region.box(lower, upper))
    problem, x, p = workspace.pack(target, speeds), workspace.inward(x), workspace.inward(p)
    assert move(problem, workspace.scratches(1)[0], 1, x, p, 1.0, False) == expected[2]
    np.testing.assert_allclose(workspace.outward(x), expected[0] * speeds, atol=1e-8)


def energy(arrays, x, p):
    away = x.ravel() - arrays[0]
    return away @ arrays[1] @ away / 2 + abs(p).sum()


cases = given(st.sampled_from(SHORT + LONG), st.booleans(), st.integers(0, 2**32))


@cases
def test_energy_is_conserved_inside_the_region(layout, faces, seed):
    target, arrays, x, p = random_case(layout, faces, seed)
    end, momentum, _ = zz.hamiltonian_zigzag(target, x, p, 300.0)
    assert energy(arrays, end, momentum) == pytest.approx(energy(arrays, x, p), rel=1e-9)
    _, _, lower, upper, A, b = arrays
    assert (lower <= end.ravel()).all() and (end.ravel() <= upper).all() and (A @ end.ravel() <= b).all()


@cases
def test_negating_the_momentum_retraces_the_path(layout, faces, seed):
    target, _, x, p = random_case(layout, faces, seed)
    end, momentum, events = zz.hamiltonian_zigzag(target, x, p, 1.0)
    back = zz.hamiltonian_zigzag(target, end, -momentum, 1.0)
    assert back[2] == events
    np.testing.assert_allclose(back[0], x, atol=1e-7)
    np.testing.assert_allclose(back[1], -p, atol=1e-7)


@pytest.mark.parametrize("d", [6, 100])
def test_tied_events_from_a_corner(d):
    """Every coordinate starts on its wall with the same momentum, so all of them always turn together."""
    one = zz.hamiltonian_zigzag(zz.TruncatedGaussian([0.0], [[1.0]], lower=0), [0.0], [-1.0], 10.0)
    many = zz.hamiltonian_zigzag(zz.TruncatedGaussian(np.zeros(d), np.eye(d), lower=0), np.zeros(d), -np.ones(d), 10.0)
    assert many[2] == d * one[2] == d * 8
    np.testing.assert_allclose(many[0], one[0][0], atol=1e-9)


def test_a_start_on_three_faces_leaves_the_corner():
    A = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1], [1, -1, 0]])
    target = zz.TruncatedGaussian(np.zeros(3), np.eye(3), A=A, b=np.zeros(4))
    x, p, _ = zz.hamiltonian_zigzag(target, np.zeros(3), np.array([1.0, 0.5, -1.5]), 0.1)
    np.testing.assert_allclose(x, [-0.1, 0.1, 0.1])
    assert abs(p).sum() + x @ x / 2 == pytest.approx(3.0)


def test_inputs_are_untouched_and_threads_may_share_a_target():
    target, _, x, p = random_case("dense 131", True, 4)
    before = x.copy(), p.copy()
    expected = zz.hamiltonian_zigzag(target, x, p, 30.0)[0]
    with ThreadPoolExecutor(4) as pool:
        for end in pool.map(lambda _: zz.hamiltonian_zigzag(target, x, p, 30.0)[0], range(8)):
            np.testing.assert_array_equal(end, expected)
    np.testing.assert_array_equal((x, p), before)


@pytest.mark.parametrize("layout", ["dense 30", "dense 131"])
def test_ctrl_c_stops_a_trajectory_and_the_target_still_works(layout):
    target, _, x, p = random_case(layout, False, 5)
    expected = zz.hamiltonian_zigzag(target, x, p, 1.0)[0]
    with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.2):  # otherwise the event limit would end it
        zz.hamiltonian_zigzag(target, x, p, 1e12)
    np.testing.assert_array_equal(zz.hamiltonian_zigzag(target, x, p, 1.0)[0], expected)


@pytest.mark.slow
def test_an_endless_trajectory_meets_the_event_limit():
    with pytest.raises(EventLimitError, match="events"):
        zz.hamiltonian_zigzag(zz.TruncatedGaussian([0.0], [[1.0]], lower=0, upper=1e-12), [0.0], [1.0], 1.0)


@pytest.mark.parametrize(
    ("x", "p", "time", "cause"),
    [
        ([-1.0, 1], [1, 1], 1, "outside"),
        ([1, 1], [1, np.nan], 1, "NaN"),
        ([1, 1, 1], [1, 1], 1, "shape"),
        ([1, 1], [1, 1], -1, "time"),
        ([1, 1], [1, 1], np.inf, "time"),
    ],
)
def test_bad_states_are_refused(x, p, time, cause):
    with pytest.raises(ValueError, match=cause):
        zz.hamiltonian_zigzag(zz.TruncatedGaussian(np.zeros(2), np.eye(2), lower=0), x, p, time)


def test_a_plot_follows_the_path():
    target, _, x, p = random_case("dense 5", False, 1)
    path, end = zz.record_trajectory(target, x, p, 5.0), zz.hamiltonian_zigzag(target, x, p, 5.0)[0]
    ax = path.plot(2)
    np.testing.assert_allclose(ax.lines[-1].get_xydata()[[0, -1]], [[0, x[2]], [5, end[2]]])
    np.testing.assert_allclose(path.plot(0, 1, ax=ax).lines[-1].get_xydata()[[0, -1]], [x[:2], end[:2]])


@entry
def run_abreast(problem, scratch, rows, x, p, times):
    return move_abreast(raw(problem), raw(scratch), 0, rows, raw(x), raw(p), raw(times))


@given(st.sampled_from(["rows 13 4", "rows-shared 8 1", "rows-shared 21 3", "rows 5 24"]), st.integers(0, 2**32))
def test_rows_abreast_match_the_plain_loop(layout, seed):
    target, (mean, precision, lower, upper, A, b), x, p = random_case(layout, False, seed)
    rng, rows = np.random.default_rng(seed), len(x)
    speeds, times = rng.uniform(0.5, 2, x.size), rng.uniform(0.1, 1, rows)
    # A row that moves for longer is a row that moves faster.
    s, x, p = speeds * np.repeat(times, x.size // rows), x.flatten(), p.flatten()
    end, momentum, events, _ = plain.zigzag(
        mean / s, precision * np.outer(s, s), lower / s, upper / s, A, b, x / s, p * speeds, 1
    )
    workspace, free = ZigzagWorkspace(), lower != upper
    problem = workspace.pack(unwrap(target), speeds * free)
    assert run_abreast(problem, workspace.scratches(1)[0], rows, x, p, times) == events
    np.testing.assert_allclose(x, end * s, atol=1e-8)
    np.testing.assert_allclose(p[free], (momentum / speeds)[free], atol=1e-8)


def test_rows_abreast_keep_their_energy_on_long_trajectories():
    target, arrays, x, p = random_case("rows-shared 11 3", False, 1)
    x, p, workspace = x.ravel(), p.ravel() * (arrays[2] != arrays[3]), ZigzagWorkspace()
    before, problem = energy(arrays, x, p), workspace.pack(unwrap(target), 1.0 * (p != 0))
    assert run_abreast(problem, workspace.scratches(1)[0], 11, x, p, np.geomspace(1, 1e4, 11)) > 10_000
    assert energy(arrays, x, p) == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize("layout", ["rows 7 3", "rows-shared 7 3", "dense 131", "kronecker 23 5", "sparse 300"])
def test_a_workspace_that_held_other_targets_moves_as_a_new_one(layout):
    """Each target differs from the last in one part, or in its layout."""
    first, _, _, p = random_case(layout, True, 1)
    second, _, x, _ = random_case(layout, True, 2)
    first = unwrap(first)
    second = unwrap(second)
    speeds = 1.0 * second.region.free

    def end(workspace):
        problem = workspace.pack(second, speeds)
        position = workspace.inward(x.ravel())
        momentum = workspace.inward(p.ravel())
        move(problem, workspace.scratches(1)[0], second.precision.count, position, momentum, 1.0, False)
        return position

    earlier = [replace(second, **{name: getattr(first, name)}) for name in ("precision", "centre", "region")]
    for target, its_speeds in [*((t, speeds) for t in earlier), (second, 2 * speeds), (UNIT_TARGET, np.ones(1))]:
        used = ZigzagWorkspace()
        used.pack(target, its_speeds)
        used.scratches(1)
        np.testing.assert_array_equal(end(used), end(ZigzagWorkspace()))
