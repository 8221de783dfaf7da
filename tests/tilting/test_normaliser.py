"""The smooth log probability of a box: its stated error, and its gradient."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from one_factor import log_box, one_factor_cov

from pymc_zigzag.tilting.lattice import LATTICE_COORDINATES, rule
from pymc_zigzag.tilting.normaliser import SCRATCH_SLOTS, integrate_boxes
from pymc_zigzag.tilting.proposal import BATCH


def integrate(box):
    size = len(box)
    result = np.empty(1)
    gradient = np.zeros((1, *box.shape))
    integrate_boxes(box[None].copy(), rule(size), np.full((SCRATCH_SLOTS, size, BATCH), np.nan), result, gradient)
    return result[0], gradient[0]


def random_box(size, rng, spread=1, widths=(2, np.inf, np.inf)):
    """Correlations reach ±0.9, and in half the boxes they are all alike."""
    loadings = rng.uniform(-0.95, 0.95, size) if rng.random() < 0.5 else np.full(size, rng.uniform(0.5, 0.95))
    lower = spread * rng.normal(size=size)
    upper = lower + rng.choice(widths, size)
    lower[rng.random(size) < 0.2] = -np.inf
    return loadings, np.c_[np.linalg.cholesky(one_factor_cov(loadings)), lower, upper]


# The table in docs/targets.md.
@pytest.mark.parametrize(
    ("size", "median", "largest"),
    [
        (1, 1e-9, 1e-9),
        (2, 1e-7, 1e-6),
        (3, 2e-6, 3e-5),
        (4, 1e-6, 1e-4),
        (6, 1e-4, 2e-3),
        (10, 3e-4, 5e-3),
        (16, 5e-4, 1e-2),
    ],
)
def test_the_stated_error(size, median, largest):
    rng = np.random.default_rng(size)
    boxes = [random_box(size, rng, spread) for spread in [1] * 20 + [5] * 10]
    errors = [abs(integrate(box)[0] - log_box(loadings, *box.T[-2:])) for loadings, box in boxes]
    assert np.median(errors) < median
    assert max(errors) < largest


@given(st.integers(1, LATTICE_COORDINATES), st.sampled_from([1, 10]), st.integers(0, 1000))
def test_the_gradient_is_that_of_the_computed_value(size, spread, seed):
    rng = np.random.default_rng(seed)
    _, box = random_box(size, rng, spread, widths=(0.05, 2, np.inf))
    step = 1e-6 * rng.normal(size=box.shape)
    difference = (integrate(box + step)[0] - integrate(box - step)[0]) / 2
    gradient = integrate(box)[1]
    assert abs(difference - (gradient * step).sum()) <= 1e-12 * np.linalg.norm(gradient) + 1e-13


@pytest.mark.parametrize("box", [[[1, 1, 1]], [[1, 1, 0]], [[-1, 0, 1]], [[np.nan, 0, 1]], [[1, np.nan, 1]]])
def test_a_box_that_is_none_gives_nan(box):
    assert np.isnan(integrate(np.array(box, float))[0])
