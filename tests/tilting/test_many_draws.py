import numpy as np
import pytest
from checks import assert_moments

from pymc_zigzag.tilting import many_draws
from pymc_zigzag.tilting.many_boxes import Boxes
from pymc_zigzag.tilting.many_draws import pulls_into

COUNT = 20_000
COV = np.array([[1.0, -0.7, 1.2, 0.3], [-0.7, 1.0, -1.5, 0.2], [1.2, -1.5, 4.0, 0.1], [0.3, 0.2, 0.1, 1.0]])


def drawn(cov, lower, upper, free):
    boxes = Boxes(cov[None], np.zeros(len(free), int), *(np.tile(bound, (len(free), 1)) for bound in (lower, upper)))
    return free + pulls_into(boxes, free, seed=1) @ cov


BOXES = {
    "likely, for plain proposals": ([0, -np.inf, -1, -np.inf], [np.inf, 0.5, 2, np.inf]),
    "rare, for tilted ones": ([0, 0, 0.5, -np.inf], [np.inf, np.inf, np.inf, -0.3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("box", BOXES)
def test_against_rejection(box):
    lower, upper = np.array(BOXES[box])
    normals = np.random.default_rng(1).standard_normal((6_000_000, 4), np.float32) @ np.linalg.cholesky(COV).T
    inside = normals[((lower < normals) & (normals < upper)).all(1)][:100_000]
    assert_moments(drawn(COV, lower, upper, normals[:COUNT])[None], inside)


def test_an_empty_region_ends_in_an_error(monkeypatch):
    monkeypatch.setattr(many_draws, "_MOST_COST", 1e5)
    with pytest.raises(ValueError, match="proposals met 2 that depend"):
        drawn(np.ones((2, 2)), [1.0, -np.inf], [np.inf, 0.0], np.zeros((1, 2)))
