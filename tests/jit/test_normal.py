"""Vectorised and single truncated normal draws, against SciPy's distributions."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_zigzag.jit import normal
from pymc_zigzag.jit.compiler import _OPTIONS, _EntryCompiler, raw, shift
from pymc_zigzag.jit.normal import CHUNK, FRESH, REDRAW_SCRATCH, redraw, skip, truncated_step

compiled = numba.njit(pipeline_class=_EntryCompiler, **_OPTIONS)
COUNT = 40_003  # no whole number of vectors
INTERVALS = [
    (-np.inf, np.inf),
    (0, np.inf),
    (-np.inf, -2.5),
    (-0.3, np.inf),
    (-1, 0.5),
    (-0.2, 0.3),
    (3, 3.5),
    (-8, -7.9),
    (1, 1.001),
    (19.9, np.inf),
    (-np.inf, -300),
]


@compiled
def run(job, x, gradient, curvature, lower, upper, count, noise, scratch, streams):
    """One compilation for all the kernels."""
    x, gradient, curvature, lower, upper, scratch, streams = raw(
        (x, gradient, curvature, lower, upper, scratch, streams)
    )
    proper = True
    if job == 0:
        normal.upper_tails(x, count)
    elif job == 1:
        normal.upper_quantiles(x, gradient, count)
    elif job == 2:
        for i in range(count):
            x[i] += truncated_step(gradient[i], curvature[i], lower[i] - x[i], upper[i] - x[i], streams)
    else:
        for i in range(0, count, CHUNK):
            parts = shift(x, i), shift(gradient, i), shift(curvature, i), shift(lower, i), shift(upper, i)
            proper &= redraw(*parts, min(CHUNK, count - i), noise, skip(streams, CHUNK), scratch, shift(streams, 1))
    return proper


def call(job, x, gradient=0.0, curvature=1.0, lower=-np.inf, upper=np.inf, noise=FRESH):
    arrays = [np.append(np.broadcast_to(a, x.shape), np.ones(8)) for a in (x, gradient, curvature, lower, upper)]
    proper = run(job, *arrays, x.size, noise, np.zeros(REDRAW_SCRATCH), np.array([7, 0], np.uint64))
    assert job < 2 or (arrays[0][x.size :] == 1).all()
    return arrays[0][: x.size] if proper else None


@pytest.mark.slow
def test_tails_and_quantiles_are_scipys():
    z = np.linspace(-8, 23.9, 20_001)
    np.testing.assert_allclose(call(0, z), special.ndtr(-z), rtol=1e-11)
    chance = special.ndtr(-z[z > -5])
    np.testing.assert_allclose(call(1, chance), -special.ndtri(chance), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("job", "noise"), [(2, FRESH), (3, FRESH), (3, 0.1)], ids=["single", "fresh", "overrelaxed"])
@pytest.mark.parametrize(("a", "b"), INTERVALS)
def test_a_draw_keeps_the_distribution(a, b, job, noise):
    law = stats.truncnorm(a, b, loc=5, scale=0.3)
    x = law.rvs(COUNT, random_state=1)
    new = call(job, x, (x - 5) / 0.09, 1 / 0.09, 5 + 0.3 * a, 5 + 0.3 * b, noise)
    assert stats.kstest(new, law.cdf).pvalue > 1e-4
    correlation = stats.spearmanr(x, new).statistic
    if noise == FRESH:
        assert abs(correlation) < 4.5 / COUNT**0.5
    elif b - a > 0.01 and b > -100:
        assert correlation < -0.97


@pytest.mark.parametrize("job", [2, 3])
@pytest.mark.parametrize(
    ("gradient", "upper", "law"),
    [(0.0, 2.0, stats.uniform(0, 2)), (3.0, np.inf, stats.expon(0, 1 / 3)), (3.0, 1.0, stats.truncexpon(3, 0, 1 / 3))],
)
def test_the_curvature_may_be_zero(job, gradient, upper, law):
    assert stats.kstest(call(job, np.full(COUNT, 0.5), gradient, 0.0, 0.0, upper), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("gradient", "curvature"), [(0.0, 0.0), (-1.0, 0.0), (np.nan, 1.0), (0.0, -1.0), (0.0, np.inf)]
)
def test_an_improper_distribution_is_reported(gradient, curvature):
    assert call(3, np.ones(3), gradient, curvature, lower=0.0) is None
