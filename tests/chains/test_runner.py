"""Chains in batches: the same draws as one at a time, and what Ctrl-C leaves."""

import dataclasses
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from interrupts import ctrl_c_after

import pymc_zigzag as zz
from pymc_zigzag.chains import results, runner
from pymc_zigzag.targets import algebra
from pymc_zigzag.targets.gaussian import unwrap
from pymc_zigzag.transitions.exact import ExactState
from pymc_zigzag.transitions.methods import METHODS

ROWS = zz.TruncatedGaussian(np.zeros((5, 3)), cov=0.5 + 0.5 * np.eye(3), lower=0)


def run(draws, method="nuts", **options):
    return zz.sample(ROWS, draws, method, **{"tune": 70, "random_seed": 1, "progressbar": False} | options)


@pytest.mark.parametrize("method", METHODS)
def test_batches_give_the_draws_of_one_call_after_another(method):
    result = run(40, method, chains=1)
    transition = METHODS[method]()
    rng = np.random.default_rng(1).spawn(1)[0]
    state = ExactState()
    x = transition.survey(unwrap(ROWS)).centre
    for i in range(-70, 40):
        x, stats = transition(unwrap(ROWS), x, rng, state, i < 0)
    np.testing.assert_array_equal(result.posterior["x"][0, -1], x.reshape(5, 3))
    assert {name: result.sample_stats[name][0, -1] for name in stats} == stats


@pytest.fixture
def interrupt_at(monkeypatch):
    """Raises KeyboardInterrupt in place of the batch that would follow this many stored draws."""

    def arm(stored, worth_keeping=0.0):
        add = runner._Store.add

        def add_or_interrupt(store, number, batch):
            room = stored - store.lengths.sum()
            add(store, number, batch._replace(x=batch.x[:room], stats={k: v[:room] for k, v in batch.stats.items()}))
            if room <= len(batch.x):
                raise KeyboardInterrupt

        monkeypatch.setattr(runner._Store, "add", add_or_interrupt)
        monkeypatch.setattr(results, "_WORTH_KEEPING", worth_keeping)

    return arm


@pytest.mark.parametrize(("stored", "kept"), [(30, (1, 30)), (120, (1, 100)), (180, (2, 80)), (210, (2, 100))])
def test_an_interrupted_run_gives_back_the_draws_so_far(interrupt_at, stored, kept):
    whole = run(100, chains=3)
    interrupt_at(stored)
    with pytest.warns(UserWarning, match="interrupted"):
        part = run(100, chains=3)
    for group, name in (("posterior", "x"), ("sample_stats", "zigzag_events")):
        np.testing.assert_array_equal(part[group][name], whole[group][name][: kept[0], : kept[1]])


@pytest.mark.parametrize(("stored", "worth_keeping"), [(0, 0.0), (30, np.inf)], ids=["no draw", "at once"])
def test_with_nothing_worth_keeping_the_interrupt_is_raised(interrupt_at, stored, worth_keeping):
    interrupt_at(stored, worth_keeping)
    with pytest.raises(KeyboardInterrupt):
        run(100)


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize(("method", "time"), [("hmc", 300), ("harmonic", 300), ("gibbs", 300)])
@pytest.mark.slow
def test_a_real_ctrl_c_ends_a_long_run_and_its_threads(method, time, threaded, monkeypatch):
    monkeypatch.setattr(results, "_WORTH_KEEPING", 0.0)
    options = {"method": method, "time": time, "tune": 0, "chains": 1}
    first = run(1, **options).posterior["x"]
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="interrupted"), ctrl_c_after(1.0):
        x = run(10**6, **options, executor=pool if threaded else None).posterior["x"]
    np.testing.assert_array_equal(x[:, :1], first)
    assert x.shape[1] < 10**6 and (x > 0).all()


@pytest.mark.slow
def test_ctrl_c_never_kills_python():
    """It runs in a process of its own, which has to live. A signal is mostly pending as a kernel returns."""
    program = """
import signal, threading, numpy as np, pymc_zigzag as zz
signal.signal(signal.SIGINT, signal.default_int_handler)
target = zz.TruncatedGaussian(np.zeros(30), cov=0.5 + 0.5 * np.eye(30), lower=0)
zz.sample(target, 1, progressbar=False)
for i in range(25):
    try:
        threading.Timer(0.03 + 0.001 * i, signal.raise_signal, [signal.SIGINT]).start()
        zz.sample(target, 10**6, tune=10**6, chains=1, progressbar=False)
    except KeyboardInterrupt:
        print("lived")
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=400)
    assert ended.returncode == 0 and ended.stdout.count("lived") == 25, ended.stderr


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_leaves_the_blas_threads_alone(monkeypatch):
    def only_in_the_parent(real=algebra._blas):
        assert multiprocessing.parent_process() is parent
        return real()

    parent = multiprocessing.parent_process()
    expected = run(5, "harmonic").posterior["x"]
    monkeypatch.setattr(algebra, "_blas", only_in_the_parent)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_array_equal(run(5, "harmonic", executor=pool).posterior["x"], expected)


def test_a_point_that_is_not_the_last_draw_is_checked_again():
    """A changed target in the same region skips the check only for the transition's own last draw."""
    transition = METHODS["nuts"]()
    rng = np.random.default_rng(1)
    state = ExactState()
    x = transition(unwrap(ROWS), np.ones(15), rng, state, True)[0]
    x[0] = -50.0
    repaired = transition.prepare(dataclasses.replace(unwrap(ROWS)), x, state, True)[0]
    assert repaired[0] > 0 and (repaired[3:] == x[3:]).all()
