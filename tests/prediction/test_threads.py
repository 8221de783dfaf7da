"""Sharing the posterior's draws among threads changes no result."""

import threading
from unittest import mock

import numba
import numpy as np
import pymc as pm
import pytest
from traces import trace

import pymc_zigzag as zz
from pymc_zigzag.prediction import categories, progress, threads

ROWS = 1500  # enough for the kernels to overlap
X = np.random.default_rng(0).normal(size=(ROWS, 4))
NAN = np.nan


@pytest.fixture
def use_threads(monkeypatch):
    """So many, from the third draw on."""
    monkeypatch.setattr(threads, "_PATIENCE", 0.0)
    monkeypatch.setattr(threads, "_LEAST_WORK", 0.0)
    return lambda count: monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)


def scored_items(b):
    mean = b * X + b * pm.Normal("score", shape=(ROWS, 1))
    zz.MultivariateProbit("y", mean, np.eye(4) + 0.3)
    return [1, 0, NAN, NAN], [NAN, NAN, 1, 1], ["score"]


def ranked_items(b):
    zz.Ranking("y", pm.Normal("u", b * X))
    return [0, 1, NAN, NAN], [NAN, NAN, 2, NAN], []


@pytest.mark.slow
@pytest.mark.parametrize("build", [scored_items, ranked_items])
def test_threads_change_no_result(use_threads, build):
    with pm.Model() as model:
        given, event, redraw = build(pm.Normal("b"))
    options = {"redraw": redraw, "model": model}
    fitted = trace(24, b=0.0)
    fitted.posterior["b"].values[:] = np.linspace(0.3, 1.5, 24)

    def answers(count):
        use_threads(count)
        return [
            zz.probabilities(fitted, "y", **options),
            zz.probabilities(fitted, "y", given=given, **options),
            zz.probabilities(fitted, "y", event=event, given=given, **options),
            zz.sample_given(fitted, {"y": given}, random_seed=1, **options),
        ]

    for alone, shared in zip(answers(1), answers(4), strict=True):
        assert alone.identical(shared)


@pytest.mark.parametrize("count", [1, 3])
def test_each_call_is_made_once_on_no_more_threads_than_allowed(use_threads, count):
    use_threads(count)
    calls = []
    threads.for_each(lambda number: calls.append((number, threading.current_thread())), range(50))
    assert sorted(number for number, _ in calls) == list(range(50))
    helpers = {thread for _, thread in calls} - {threading.current_thread()}
    assert 1 <= len(helpers) <= count if count > 1 else not helpers


@pytest.mark.parametrize("failing", [10, 49])
def test_an_error_ends_the_work_and_its_threads(use_threads, failing):
    use_threads(2)
    before = threading.active_count()
    calls = []

    def work(number):
        calls.append(number)
        if number == failing:
            raise ValueError("no good")

    with pytest.raises(ValueError, match="no good"):
        threads.for_each(work, range(50))
    assert max(calls) < failing + 10
    assert threading.active_count() <= before


def test_ctrl_c_leaves_no_progress_bar_running(use_threads, monkeypatch):
    use_threads(2)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "create_simple_progress", bars := mock.MagicMock())
    bars.return_value.__exit__.return_value = False
    monkeypatch.setattr(categories.CategoryChances, "__call__", mock.Mock(side_effect=[*[None] * 9, KeyboardInterrupt]))
    with pm.Model():
        zz.Threshold("y", pm.Normal("z", pm.Normal("b"), shape=2))
        with pytest.raises(KeyboardInterrupt) as caught:
            zz.probabilities(trace(40, b=0.0), "y")
    assert caught.traceback  # which a notebook keeps
    bars.return_value.__exit__.assert_called_once()
